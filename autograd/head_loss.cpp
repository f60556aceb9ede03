#include "autograd/head_loss.h"

#include <algorithm>

#include "kernels/cross_entropy/cross_entropy.h"
#include "kernels/linear/linear.h"

namespace spantrain::ops {

HeadLoss head_loss(const Variable& hidden, const Variable& weight, std::span<const Index> targets, double scale,
                   bool keep_logits) {
  const Index rows = hidden.value.rows();
  const Index vocabulary = weight.value.rows();
  const Device device = hidden.value.device();
  // Enough rows to repay reading the weight, and else logits that stay in cache.
  const Index chunk = std::max<Index>((Index{1} << 20) / vocabulary, 256);
  const Tensor wanted = Tensor::of_indices(targets, 1, device);
  const Tensor scores(rows, 2, DType::fp32, device);
  const Tensor d_hidden = hidden.gradient->target();
  HeadLoss result;
  for (Index first = 0; first < rows; first += chunk) {
    const Range part{first, std::min(first + chunk, rows)};
    const Tensor x = hidden.value.slice_rows(part);
    const Tensor logits(part.size(), vocabulary, DType::fp32, device);
    kernels::linear_forward(x, weight.value, logits);
    if (keep_logits) {
      const std::vector<float> values = logits.download();
      result.logits.insert(result.logits.end(), values.begin(), values.end());
    }
    kernels::cross_entropy(logits, wanted.slice_rows(part), static_cast<float>(scale), scores.slice_rows(part));
    kernels::linear_backward_weight(logits, x, weight.gradient->sum());
    kernels::linear_backward_input(logits, weight.value, d_hidden.slice_rows(part), false);
  }
  hidden.gradient->commit(d_hidden);

  const std::vector<float> by_row = scores.download();
  for (Index row = 0; row < rows; ++row) {
    result.loss += by_row[2 * row];
    result.correct += static_cast<Index>(by_row[2 * row + 1]);
  }
  return result;
}

}  // namespace spantrain::ops
