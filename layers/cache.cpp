#include "layers/cache.h"

#include "kernels/elementwise/elementwise.h"

namespace spantrain::inline layers {

Tensor first_rows(Tensor& cache, Index past, Index length) {
  if (length > cache.rows()) {
    const Tensor larger(length + length / 2, cache.columns(), cache.dtype(), cache.device(), Purpose::cache);
    kernels::copy(cache.slice_rows({0, past}), larger.slice_rows({0, past}));
    cache = larger;
  }
  return cache.slice_rows({0, length});
}

Tensor append_rows(Tensor& cache, Index past, const Tensor& fresh) {
  Tensor all = first_rows(cache, past, past + fresh.rows());
  kernels::copy(fresh, all.slice_rows({past, all.rows()}));
  return all;
}

}  // namespace spantrain::inline layers
