#include "trainer/step/muon.h"

#include <algorithm>
#include <cmath>

#include "kernels/collectives/collectives.h"
#include "kernels/collectives/world.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/linear/linear.h"

namespace spantrain::inline step {
namespace {

Tensor as_one_row(const Tensor& x) { return x.reshaped(1, x.size()); }

// y = keep * y + share * x. Overwrites x.
void blend(const Tensor& y, double keep, const Tensor& x, double share) {
  kernels::scale(y, static_cast<float>(keep), y);
  kernels::scale(x, static_cast<float>(share), x);
  kernels::add(y, x, y);
}

double frobenius_norm(const Tensor& x) {
  const Tensor sum = Tensor::zeros(1, 1, DType::fp32, x.device());
  kernels::add_sum_of_squares(as_one_row(x), sum);
  return std::sqrt(sum.download().front());
}

// Takes each singular value s in (0, 1] to a s + b s^3 + c s^5, five times: all but the smallest end in (0.68, 1.21).
// `x` and `spare` change places at each step.
void orthogonalise(Tensor& x, Tensor& spare) {
  constexpr float kA = 3.4445F;
  constexpr float kB = -4.7750F;
  constexpr float kC = 2.0315F;
  const bool tall = x.rows() > x.columns();
  const Index side = std::min(x.rows(), x.columns());
  const Tensor gram = x.sibling(side, side);
  const Tensor factor = x.sibling(side, side);
  for (int i = 0; i < 5; ++i) {
    if (tall) {
      kernels::clear(gram);
      kernels::linear_backward_weight(x, x, gram);
    } else {
      kernels::linear_forward(x, x, gram);
    }
    kernels::linear_backward_input(gram, gram, factor, false);
    blend(factor, kC, gram, kB);
    kernels::scale(x, kA, spare);
    kernels::linear_backward_input(tall ? x : factor, tall ? factor : x, spare, true);
    std::swap(x, spare);
  }
}

// Updates the moments, and writes this rank's part of the Nesterov momentum.
void nesterov_momentum(const kernels::AdamWStep& step, const MuonMatrix& matrix, const Tensor& momentum) {
  kernels::scale(matrix.gradients, static_cast<float>((1 - step.beta1) * step.gradient_scale), momentum);
  kernels::AdamWStep moments_only = step;
  moments_only.lr = 0;
  kernels::adamw_update(moments_only, matrix.weights, matrix.gradients, matrix.first_moment, matrix.second_moment);
  const Tensor carried = momentum.sibling(1, momentum.columns());
  kernels::scale(matrix.first_moment, static_cast<float>(step.beta1), carried);
  kernels::add(momentum, carried, momentum);
}

// [rows, columns]. The ranks' parts differ in size, so they are put together as a sum of matrices that are zero
// elsewhere.
Tensor whole_momentum(const kernels::AdamWStep& step, const MuonMatrix& matrix) {
  const Index size = matrix.rows * matrix.columns;
  const Tensor padded = matrix.weights.sibling(1, round_up(size, world().size));
  if (matrix.sharded) kernels::clear(padded);
  if (!matrix.owned.empty()) nesterov_momentum(step, matrix, padded.slice_columns(matrix.owned));
  if (matrix.sharded) kernels::all_reduce(padded).wait();
  return padded.slice_columns({0, size}).reshaped(matrix.rows, matrix.columns);
}

}  // namespace

void muon_update(const kernels::AdamWStep& step, const MuonMatrix& matrix) {
  Tensor direction = whole_momentum(step, matrix);
  if (matrix.owned.empty()) return;
  Tensor spare = direction.sibling(matrix.rows, matrix.columns);
  kernels::scale(direction, static_cast<float>(1 / (frobenius_norm(direction) + step.eps)), direction);
  orthogonalise(direction, spare);
  const double size = 0.2 * std::sqrt(std::max(matrix.rows, matrix.columns));
  blend(matrix.weights, 1 - step.lr * step.weight_decay, as_one_row(direction).slice_columns(matrix.owned),
        -step.lr * size);
}

}  // namespace spantrain::inline step
