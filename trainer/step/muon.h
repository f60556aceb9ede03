// Muon (Jordan et al., 2024) updates a matrix with its orthogonalized momentum, whose singular values are all near 1.
#pragma once

#include "autograd/tensor.h"
#include "kernels/adamw/adamw.h"

namespace spantrain::inline step {

// This rank's shard of a trainable fp32 matrix.
struct MuonMatrix {
  Index rows;
  Index columns;
  Range owned;   // elements, in row-major order
  bool sharded;  // the other ranks own the rest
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
// Collective if the matrix is sharded: U V^T needs all of it.
void muon_update(const kernels::AdamWStep& step, const MuonMatrix& matrix);

}  // namespace spantrain::inline step
