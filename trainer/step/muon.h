// Muon (Jordan et al., 2024) updates a matrix with its orthogonalized momentum, whose singular values are all near 1.
#pragma once

#include <span>

#include "autograd/tensor.h"
#include "kernels/adamw/adamw.h"
#include "layers/parallel_config.h"

namespace spantrain::inline step {

// Which ranks own the elements of a matrix.
enum class Owners : std::uint8_t {
  one_rank,    // it lies within one shard
  some_ranks,  // each owns a part
  all_ranks,   // each owns all of it
};

// This rank's shard of a trainable fp32 matrix.
struct MuonMatrix {
  kernels::AdamWStep step;
  Index rows;
  Index columns;
  Range owned;  // elements, in row-major order
  Owners owners;
  // Each [1, owned].
  Tensor weights;
  Tensor gradients;
  Tensor first_moment;
  Tensor second_moment;
};

// The moments m and v, and the gradients g, are treated as in kernels::adamw_update, so a later stage can switch to
// AdamW. With U S V^T = beta1 m + (1 - beta1) g:
//   w = w (1 - lr decay) - lr 0.2 sqrt(max(rows, columns)) U V^T
// U V^T is the estimate of five Newton-Schulz steps. Its factor makes a step about as large as AdamW's at the same lr.
//
// Collective: every rank passes the same matrices. One rank computes each U V^T, and the ranks work at the same time.
void muon_update(std::span<const MuonMatrix> matrices, const ParallelConfig& parallel = {});

}  // namespace spantrain::inline step
