// Plain and grouped matrix products through cuBLAS, on row-major views. Sums are fp32 throughout, and repeat bit for
// bit for one version of the library and one kind of GPU. The library is loaded by the first product; a dry run never
// loads it.
#pragma once

#include <span>

#include "kernels/view.h"

namespace spantrain::kernels::cuda {

// c = a b
struct Product {
  View a;
  View b;
  View c;
};

struct ProductForm {
  bool a_transposed;
  bool b_transposed;
  bool accumulate;
};

// The factors must have one type, and the result theirs or fp32. Any alignment will do.
bool cublas_takes(const Product& product);
void cublas_multiply(const Product& product, ProductForm form);

// As a group, all matrices must have one type: bf16 factors cannot give fp32. We also keep to rows aligned to 16 bytes,
// which meets the library's rule for bf16 at every depth. Results must not overlap.
bool cublas_takes_group(std::span<const Product> products);
void cublas_multiply_group(std::span<const Product> products, ProductForm form);

}  // namespace spantrain::kernels::cuda
