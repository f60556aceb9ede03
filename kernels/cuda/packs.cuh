// Helpers for kernels whose threads each work on a pack of kPack adjacent elements: where a thread's pack lies, and
// arithmetic on it.
#pragma once

#include "kernels/cuda/matrix.cuh"
#include "kernels/cuda/runtime.cuh"

namespace spantrain::kernels::cuda {

// A thread for each pack of `rows` rows, `columns` wide: see own_pack().
constexpr Grid a_thread_a_pack(Index rows, Index columns) { return a_thread_each(rows * ceil_div(columns, kPack)); }

// The threads of a block that takes a row: one for each pack, up to kMostRowThreads.
constexpr int kMostRowThreads = 512;
constexpr int row_threads(Index columns) {
  return static_cast<int>(std::clamp<Index>(round_up(ceil_div(columns, kPack), kWarpSize), kWarpSize, kMostRowThreads));
}

struct PackPlace {
  Index row;  // past the last for the grid's spare threads
  Index column;
  Index count;  // of the elements from there to the row's end
};

__device__ __forceinline__ PackPlace place_of_pack(Index number, Index columns) {
  const Index packs = ceil_div(columns, kPack);
  const Index column = number % packs * kPack;
  return {number / packs, column, columns - column};
}

__device__ __forceinline__ PackPlace own_pack(Index columns) { return place_of_pack(thread_number(), columns); }

// element(0), element(1), ...
template <class Element>
__device__ __forceinline__ Pack pack_of(Element element) {
  Pack pack;
#pragma unroll
  for (int i = 0; i < kPack; ++i) pack.at[i] = element(i);
  return pack;
}

__device__ __forceinline__ Pack operator+(const Pack& a, const Pack& b) {
  return pack_of([&](int i) { return a.at[i] + b.at[i]; });
}

__device__ __forceinline__ Pack operator*(const Pack& a, const Pack& b) {
  return pack_of([&](int i) { return a.at[i] * b.at[i]; });
}

__device__ __forceinline__ Pack operator*(float factor, const Pack& pack) {
  return pack_of([&](int i) { return factor * pack.at[i]; });
}

// sum + a . b
__device__ __forceinline__ float add_dot(float sum, const Pack& a, const Pack& b) {
#pragma unroll
  for (int i = 0; i < kPack; ++i) sum += a.at[i] * b.at[i];
  return sum;
}

// Matrix::load in two steps. Widening waits for the memory, so a thread that wants several loads under way at once
// starts them all before it asks for a value.
class PendingPack {
 public:
  PendingPack() = default;
  __device__ __forceinline__ PendingPack(const Matrix& from, Index row, Index column, Index count)
      : pairs_(from.narrow && count >= kPack && is_aligned(from.address<Bf16>(row, column), 16)) {
    if (pairs_) {
      const float4 bits = *reinterpret_cast<const float4*>(from.address<Bf16>(row, column));
      held_ = {{bits.x, bits.y, bits.z, bits.w}};
    } else {
      held_ = from.load(row, column, count);
    }
  }

  __device__ __forceinline__ Pack value() const {
    if (!pairs_) return held_;
    return pack_of([&](int i) {
      const unsigned pair = __float_as_uint(held_.at[i / 2]);
      return __uint_as_float(i % 2 == 0 ? pair << 16 : pair & 0xffff0000U);
    });
  }

 private:
  bool pairs_ = false;  // held_ begins with the bits of bf16 pairs
  Pack held_{};
};

// The same elements as one long row, which has no ragged ends but the last.
inline View as_one_row(const View& view) { return view.reshaped(1, view.size()); }

}  // namespace spantrain::kernels::cuda
