// A strip is a warp's accumulator: 16 rows of sums in registers. This file has the products that add to one. Tiles of
// bf16 go to the tensor cores, and tiles of float to plain multiply-adds in the same layout: so one kernel has a fast
// and a general path.
#pragma once

#include "kernels/cuda/tile.cuh"

namespace spantrain::kernels::cuda {

constexpr int kStripRows = 16;
// The lanes that share a row.
constexpr int kQuad = 4;

// The layout is that of mma's accumulators. A lane holds a row of each half of the strip, and there two adjacent
// columns of every eight.
template <int kColumns>
struct Strip {
  static_assert(kColumns % 16 == 0);
  static constexpr int kOctets = kColumns / 8;
  float at[kOctets][4] = {};  // [][2 half + which of the pair]
};

// The first row of this warp's strip within the block. The warps' strips are stacked vertically.
__device__ __forceinline__ int strip_top() { return warp_in_block() * kStripRows; }
__device__ __forceinline__ int strip_row(int half) { return strip_top() + 8 * half + lane() / kQuad; }
__device__ __forceinline__ int strip_column(int octet) { return 8 * octet + 2 * (lane() % kQuad); }

// Calls body(half, column, an element of each strip) for all that this lane holds.
template <class Body, int kColumns, class... Others>
__device__ __forceinline__ void for_each_element(const Body& body, Strip<kColumns>& strip, Others&... others) {
#pragma unroll
  for (int octet = 0; octet < Strip<kColumns>::kOctets; ++octet) {
#pragma unroll
    for (int i = 0; i < 4; ++i) body(i / 2, strip_column(octet) + i % 2, strip.at[octet][i], others.at[octet][i]...);
  }
}

// The 16 x 16 square of a factor from (row, column) on, as mma takes it on the left or, in two halves, on the right.
template <bool kLeft, int kStride, bool kTransposed>
__device__ __forceinline__ void load_square(std::uint32_t (&pairs)[4], Factor<Bf16, kStride, kTransposed> factor,
                                            int row, int column) {
  row += lane() / 8 % 2 * 8 + (kTransposed ? 0 : lane() % 8);
  column += lane() / 16 * 8 + (kTransposed ? lane() % 8 : 0);
  if constexpr (kLeft == kTransposed) {
    ptx::load_matrices_transposed(pairs, factor.address(row, column));
  } else {
    ptx::load_matrices(pairs, factor.address(row, column));
  }
}

// sums += left [16, 16] times the 16 rows of `right` from `depth` on.
template <int kColumns, int kStride, bool kTransposed>
__device__ __forceinline__ void add_layer(Strip<kColumns>& sums, const std::uint32_t (&left)[4],
                                          Factor<Bf16, kStride, kTransposed> right, int depth) {
#pragma unroll
  for (int octet = 0; octet < Strip<kColumns>::kOctets; octet += 2) {
    std::uint32_t square[4];
    load_square<false>(square, right, depth, 8 * octet);
    ptx::mma(sums.at[octet], left, square[0], square[1]);
    ptx::mma(sums.at[octet + 1], left, square[2], square[3]);
  }
}

// Four adjacent elements of a factor's row, from `column` on.
template <int kStride, bool kTransposed>
__device__ __forceinline__ float4 load_four(Factor<float, kStride, kTransposed> factor, int row, int column) {
  const float* first = factor.address(row, column);
  if constexpr (kTransposed) return make_float4(first[0], first[kStride], first[2 * kStride], first[3 * kStride]);
  return *reinterpret_cast<const float4*>(first);
}

__device__ __forceinline__ float add_dot(float sum, float4 a, float4 b) {
  return sum + a.x * b.x + a.y * b.y + a.z * b.z + a.w * b.w;
}

// sums += left [16, 4], of which the lane has its two rows, times the 4 rows of `right` from `depth` on.
template <int kColumns, int kStride, bool kTransposed>
__device__ __forceinline__ void add_layer(Strip<kColumns>& sums, float4 upper, float4 lower,
                                          Factor<float, kStride, kTransposed> right, int depth) {
  const float* corner = right.address(depth, strip_column(0));
#pragma unroll
  for (float(&own)[4] : sums.at) {
    float4 even;
    float4 odd;
    if constexpr (kTransposed) {
      even = *reinterpret_cast<const float4*>(corner);
      odd = *reinterpret_cast<const float4*>(corner + kStride);
    } else {
      const auto* pairs = reinterpret_cast<const float2*>(corner);
      const float2 a = pairs[0], b = pairs[kStride / 2], c = pairs[kStride], d = pairs[3 * kStride / 2];
      even = {a.x, b.x, c.x, d.x};
      odd = {a.y, b.y, c.y, d.y};
    }
    own[0] = add_dot(own[0], upper, even);
    own[1] = add_dot(own[1], upper, odd);
    own[2] = add_dot(own[2], lower, even);
    own[3] = add_dot(own[3], lower, odd);
    corner += kTransposed ? 8 * kStride : 8;
  }
}

// Four adjacent elements of a strip's row, from the lane `holder` and the next, which have a pair each.
__device__ __forceinline__ float4 fetch_four(float first, float second, int holder) {
  return {__shfl_sync(kWholeWarp, first, holder), __shfl_sync(kWholeWarp, second, holder),
          __shfl_sync(kWholeWarp, first, holder + 1), __shfl_sync(kWholeWarp, second, holder + 1)};
}

// sums += left [16, kDepth] right [kDepth, kColumns], from shared memory.
template <int kDepth, int kColumns, class T, int kStride, bool kTransposed, class Right>
__device__ __forceinline__ void add_product(Strip<kColumns>& sums, Factor<T, kStride, kTransposed> left, Right right) {
  if constexpr (std::is_same_v<T, Bf16>) {
#pragma unroll
    for (int depth = 0; depth < kDepth; depth += 16) {
      std::uint32_t square[4];
      load_square<true>(square, left, 0, depth);
      add_layer(sums, square, right, depth);
    }
  } else {
#pragma unroll 1
    for (int depth = 0; depth < kDepth; depth += 4) {
      add_layer(sums, load_four(left, lane() / kQuad, depth), load_four(left, 8 + lane() / kQuad, depth), right, depth);
    }
  }
}

// The same with a strip on the left, which the tensor cores take rounded to bf16.
template <int kColumns, int kDepth, class T, int kStride, bool kTransposed>
__device__ __forceinline__ void add_product(Strip<kColumns>& sums, const Strip<kDepth>& left,
                                            Factor<T, kStride, kTransposed> right) {
  if constexpr (std::is_same_v<T, Bf16>) {
#pragma unroll
    for (int octet = 0; octet < Strip<kDepth>::kOctets; octet += 2) {
      const auto pair = [&](int i) {
        return ptx::pack_bf16(left.at[octet + i / 2][i % 2 * 2], left.at[octet + i / 2][i % 2 * 2 + 1]);
      };
      const std::uint32_t square[4] = {pair(0), pair(1), pair(2), pair(3)};
      add_layer(sums, square, right, 8 * octet);
    }
  } else {
#pragma unroll
    for (int octet = 0; octet < Strip<kDepth>::kOctets; ++octet) {
#pragma unroll 1
      for (int column = 0; column < 8; column += 4) {
        const int holder = lane() / kQuad * kQuad + column / 2;
        const float(&own)[4] = left.at[octet];
        const float4 upper = fetch_four(own[0], own[1], holder);
        add_layer(sums, upper, fetch_four(own[2], own[3], holder), right, 8 * octet + column);
      }
    }
  }
}

__device__ __forceinline__ void store_pair(float first, float second, float* to) {
  *reinterpret_cast<float2*>(to) = make_float2(first, second);
}
__device__ __forceinline__ void store_pair(float first, float second, Bf16* to) {
  *reinterpret_cast<std::uint32_t*>(to) = ptx::pack_bf16(first, second);
}

template <int kColumns, class T>
__device__ __forceinline__ void store_half(const Strip<kColumns>& strip, int half, T* row, int columns) {
  const bool paired = columns % 2 == 0 && is_aligned(row, 2 * sizeof(T));
#pragma unroll
  for (int octet = 0; octet < Strip<kColumns>::kOctets; ++octet) {
    const int column = strip_column(octet);
    const float first = strip.at[octet][2 * half];
    const float second = strip.at[octet][2 * half + 1];
    if (column < columns && paired) store_pair(first, second, row + column);
    if (column < columns && !paired) store_element(first, row + column);
    if (column + 1 < columns && !paired) store_element(second, row + column + 1);
  }
}

// Writes the first `columns` columns of the block's row r to place_of(r) and on, unless that is no row.
template <int kColumns, class PlaceOf>
__device__ __forceinline__ void store_strip(const Strip<kColumns>& strip, const Matrix& to, int columns,
                                            const PlaceOf& place_of) {
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const Cell place = place_of(strip_row(half));
    if (place.row < 0) continue;
    if (to.narrow) {
      store_half(strip, half, to.address<Bf16>(place.row, place.column), columns);
    } else {
      store_half(strip, half, to.address<float>(place.row, place.column), columns);
    }
  }
}

}  // namespace spantrain::kernels::cuda
