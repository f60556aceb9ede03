// A row for each token of a sequence so far, as a mixer keeps it in inference.
#pragma once

#include "autograd/tensor.h"

namespace spantrain::inline layers {

// The first `length` rows, of which the first `past` keep their values. The cache grows if it must.
Tensor first_rows(Tensor& cache, Index past, Index length);

// Puts `fresh` after the first `past` rows of the cache, and returns them all.
Tensor append_rows(Tensor& cache, Index past, const Tensor& fresh);

}  // namespace spantrain::inline layers
