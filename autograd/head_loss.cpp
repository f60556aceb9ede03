#include "autograd/head_loss.h"

#include <algorithm>

#include "kernels/cross_entropy/cross_entropy.h"

namespace spantrain::ops {

HeadLoss head_loss(const Variable& hidden, const Head& head, Index vocabulary, std::span<const Index> targets,
                   double scale, bool keep_logits) {
  const Index rows = hidden.value.rows();
  const Device device = hidden.value.device();
  // Enough rows to repay reading the weight, and else logits that stay in cache.
  const Index chunk = std::max<Index>((Index{1} << 20) / vocabulary, 256);
  const Tensor wanted = Tensor::of_indices(targets, 1, device);
  const Tensor scores(rows, 2, DType::fp32, device);
  HeadLoss result;
  for (Index first = 0; first < rows; first += chunk) {
    const Range part{first, std::min(first + chunk, rows)};
    Tape tape(hidden.gradient != nullptr);
    const Variable logits =
        head(tape, {hidden.value.slice_rows(part),
                    tape.recording() ? Gradient::into(hidden.gradient->sum().slice_rows(part)) : nullptr});
    if (keep_logits) {
      const std::vector<float> values = logits.value.download();
      result.logits.insert(result.logits.end(), values.begin(), values.end());
    }
    kernels::cross_entropy(logits.value, wanted.slice_rows(part), static_cast<float>(scale), scores.slice_rows(part));
    if (tape.recording()) logits.gradient->add(logits.value);
    tape.backward();
  }

  const std::vector<float> by_row = scores.download();
  for (Index row = 0; row < rows; ++row) {
    result.loss += by_row[2 * row];
    result.correct += static_cast<Index>(by_row[2 * row + 1]);
  }
  return result;
}

}  // namespace spantrain::ops
