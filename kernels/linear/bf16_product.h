// The CPU's bf16 matrix product. It sums in fp32, rounds each result once and widens neither factor.
#pragma once

#include <span>

#include "kernels/cpu/bf16_path.h"

namespace spantrain::kernels {

// The direction in memory of a factor's depth, which is the dimension that is summed over (K in a GEMM).
enum class Depth : std::uint8_t { along_rows, down_columns };

struct Bf16Factor {
  View matrix;
  Depth layout;

  Index depth() const { return layout == Depth::along_rows ? matrix.columns : matrix.rows; }
};

// result[i, j] = the sum over the depth of left(i) right(j), or += with `accumulate`. The result is fp32 or bf16.
struct Bf16Product {
  Bf16Factor left;
  Bf16Factor right;
  View result;
  bool accumulate = false;
};

// Products of one kind, such as those of a layer's experts, share the threads. No factor is empty, no two results
// overlap, and the path is not `widened`. On our tiles, the bits of a result do not depend on the number of threads.
void multiply_bf16(Bf16Path path, std::span<const Bf16Product> products);
inline void multiply_bf16(Bf16Path path, const Bf16Product& product) { multiply_bf16(path, std::span(&product, 1)); }

// The two ways to multiply, of which multiply_bf16() chooses one.
void multiply_on_tiles(Bf16Path path, std::span<const Bf16Product> products);
void multiply_on_onednn(const Bf16Product& product);
bool onednn_has_amx();

}  // namespace spantrain::kernels
