#include "autograd/head_loss.h"

#include <algorithm>

#include "kernels/chunk_size.h"
#include "kernels/cross_entropy/cross_entropy.h"
#include "kernels/trace.h"

namespace spantrain::ops {

HeadScores score_head(const Variable& hidden, const Head& head, Index vocabulary, std::span<const Index> targets,
                      double scale, bool keep_logits) {
  const Region region("head");
  const Index rows = hidden.value.rows();
  const Device device = hidden.value.device();
  // A chunk's logits should stay in cache, but it needs enough rows to amortise reading the weight.
  const Index chunk = chunk_size(device, std::max<Index>((Index{1} << 20) / vocabulary, 256));
  const Tensor wanted = Tensor::of_indices(targets, 1, device);
  HeadScores result{Tensor(rows, 2, DType::fp32, device), {}};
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
    kernels::cross_entropy(logits.value, wanted.slice_rows(part), static_cast<float>(scale),
                           result.by_row.slice_rows(part));
    if (tape.recording()) logits.gradient->add(logits.value);
    tape.backward();
  }
  return result;
}

HeadLoss HeadScores::total() && {
  HeadLoss result{0, 0, std::move(logits)};
  const std::vector<float> scores = by_row.download();
  for (Index row = 0; row < by_row.rows(); ++row) {
    result.loss += scores[2 * row];
    result.correct += static_cast<Index>(scores[2 * row + 1]);
  }
  return result;
}

}  // namespace spantrain::ops
