#include "trainer/step/muon.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <vector>

#include "kernels/collectives/collectives.h"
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
// Each step writes from one of the two tensors into the other, so the fifth leaves the result in `spare`.
void orthogonalise(Tensor x, Tensor spare) {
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
void nesterov_momentum(const MuonMatrix& matrix, const Tensor& momentum) {
  const kernels::AdamWStep& step = matrix.step;
  kernels::scale(matrix.gradients, static_cast<float>((1 - step.beta1) * step.gradient_scale), momentum);
  kernels::AdamWStep moments_only = step;
  moments_only.lr = 0;
  kernels::adamw_update(moments_only, matrix.weights, matrix.gradients, matrix.first_moment, matrix.second_moment);
  const Tensor carried = momentum.sibling(1, momentum.columns());
  kernels::scale(matrix.first_moment, static_cast<float>(step.beta1), carried);
  kernels::add(momentum, carried, momentum);
}

// Room for all elements of the matrix as one row, padded for a collective. Ranks pass a matrix to each other as a sum
// of such rows, in which only one rank has other than zero at each place.
Tensor zero_row(const MuonMatrix& matrix, int ranks) {
  Tensor row = matrix.weights.sibling(1, round_up(matrix.rows * matrix.columns, ranks));
  kernels::clear(row);
  return row;
}

// Updates the moments. The result has only this rank's part of the momentum.
Tensor own_momentum(const MuonMatrix& matrix, int ranks) {
  Tensor row = zero_row(matrix, ranks);
  if (!matrix.owned.empty()) nesterov_momentum(matrix, row.slice_columns(matrix.owned));
  return row;
}

// Replaces the whole momentum in `row` by U V^T.
void turn_into_direction(const MuonMatrix& matrix, const Tensor& row) {
  const Tensor momentum = row.slice_columns({0, matrix.rows * matrix.columns}).reshaped(matrix.rows, matrix.columns);
  const Tensor normalised = momentum.sibling(matrix.rows, matrix.columns);
  kernels::scale(momentum, static_cast<float>(1 / (frobenius_norm(momentum) + matrix.step.eps)), normalised);
  orthogonalise(normalised, momentum);
}

void apply_direction(const MuonMatrix& matrix, const Tensor& row) {
  if (matrix.owned.empty()) return;
  const kernels::AdamWStep& step = matrix.step;
  const double size = 0.2 * std::sqrt(std::max(matrix.rows, matrix.columns));
  blend(matrix.weights, 1 - step.lr * step.weight_decay, row.slice_columns(matrix.owned), -step.lr * size);
}

// Rank r computes the direction of matrices[r]. It holds that matrix, and one other at a time.
void update_one_on_each_rank(std::span<const MuonMatrix* const> matrices, const ParallelConfig& parallel) {
  Tensor own;
  for (int rank = 0; rank < std::ssize(matrices); ++rank) {
    const Tensor row = own_momentum(*matrices[rank], parallel.ranks);
    if (matrices[rank]->owners == Owners::some_ranks) kernels::all_reduce(row).wait();
    if (rank == parallel.rank) own = row;
  }
  if (own.defined()) turn_into_direction(*matrices[parallel.rank], own);
  for (int rank = 0; rank < std::ssize(matrices); ++rank) {
    const Tensor row = rank == parallel.rank ? own : zero_row(*matrices[rank], parallel.ranks);
    kernels::all_reduce(row).wait();
    apply_direction(*matrices[rank], row);
  }
}

}  // namespace

void muon_update(std::span<const MuonMatrix> matrices, const ParallelConfig& parallel) {
  std::vector<const MuonMatrix*> shared;
  for (const MuonMatrix& matrix : matrices) {
    if (parallel.ranks > 1 && matrix.owners != Owners::one_rank) {
      shared.push_back(&matrix);
    } else if (!matrix.owned.empty()) {
      const Tensor row = own_momentum(matrix, 1);
      turn_into_direction(matrix, row);
      apply_direction(matrix, row);
    }
  }
  // Matrices of like cost go together, so that few ranks wait.
  std::ranges::stable_sort(shared, std::greater(), [](const MuonMatrix* matrix) {
    return matrix->rows * matrix->columns * std::min(matrix->rows, matrix->columns);
  });
  for (std::span rest(shared); !rest.empty();) {
    const std::size_t count = std::min<std::size_t>(rest.size(), parallel.ranks);
    update_one_on_each_rank(rest.first(count), parallel);
    rest = rest.subspan(count);
  }
}

}  // namespace spantrain::inline step
