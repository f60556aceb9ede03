// Growing inference caches, such as the KV cache, with one row for each token so far.
#pragma once

#include "autograd/tensor.h"

namespace spantrain::inline layers {

// Returns the cache's first `length` rows, of which the first `past` keep their values. The cache grows if it must.
Tensor first_rows(Tensor& cache, Index past, Index length);

// Puts `fresh` after the first `past` rows of the cache, and returns them all.
Tensor append_rows(Tensor& cache, Index past, const Tensor& fresh);

}  // namespace spantrain::inline layers
