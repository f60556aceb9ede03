// A view of fp32 or bf16 as device code sees it. The type is a run-time value: all threads branch alike, so one kernel
// serves every mix of types. Values are fp32 in registers, and are rounded once, when they are stored.
#pragma once

#include "kernels/cuda/block.cuh"
#include "kernels/cuda/ptx.cuh"
#include "kernels/view.h"

namespace spantrain::kernels::cuda {

struct Bf16 {
  std::uint16_t bits;
};

// A pack is this many adjacent elements of a row: 16 bytes of bf16, or twice 16 of fp32.
constexpr int kPack = 8;
struct Pack {
  float at[kPack];
};

__device__ __forceinline__ float widened(float value) { return value; }
__device__ __forceinline__ float widened(Bf16 value) { return __uint_as_float(std::uint32_t{value.bits} << 16); }
__device__ __forceinline__ void store_element(float value, float* to) { *to = value; }
__device__ __forceinline__ void store_element(float value, Bf16* to) {
  to->bits = static_cast<std::uint16_t>(ptx::pack_bf16(value, 0));
}

// These four take addresses that are aligned to 16 bytes.
__device__ __forceinline__ Pack load_pack(const float* from) {
  const float4 low = reinterpret_cast<const float4*>(from)[0];
  const float4 high = reinterpret_cast<const float4*>(from)[1];
  return {{low.x, low.y, low.z, low.w, high.x, high.y, high.z, high.w}};
}

__device__ __forceinline__ Pack load_pack(const Bf16* from) {
  const uint4 pairs = *reinterpret_cast<const uint4*>(from);
  const auto low = [](unsigned pair) { return __uint_as_float(pair << 16); };
  const auto high = [](unsigned pair) { return __uint_as_float(pair & 0xffff0000U); };
  return {{low(pairs.x), high(pairs.x), low(pairs.y), high(pairs.y), low(pairs.z), high(pairs.z), low(pairs.w),
           high(pairs.w)}};
}

__device__ __forceinline__ void store_pack(const Pack& pack, float* to) {
  reinterpret_cast<float4*>(to)[0] = make_float4(pack.at[0], pack.at[1], pack.at[2], pack.at[3]);
  reinterpret_cast<float4*>(to)[1] = make_float4(pack.at[4], pack.at[5], pack.at[6], pack.at[7]);
}

__device__ __forceinline__ void store_pack(const Pack& pack, Bf16* to) {
  *reinterpret_cast<uint4*>(to) =
      make_uint4(ptx::pack_bf16(pack.at[0], pack.at[1]), ptx::pack_bf16(pack.at[2], pack.at[3]),
                 ptx::pack_bf16(pack.at[4], pack.at[5]), ptx::pack_bf16(pack.at[6], pack.at[7]));
}

__device__ __forceinline__ bool is_aligned(const void* address, unsigned bytes) {
  return reinterpret_cast<std::uintptr_t>(address) % bytes == 0;
}

struct Matrix {
  Matrix(const View& view)
      : data(view.data),
        rows(view.rows),
        columns(view.columns),
        stride(view.stride),
        narrow(view.dtype == DType::bf16) {
    ensure(view.empty() || narrow || view.dtype == DType::fp32, "this kernel takes fp32 or bf16, not {}",
           name_of(view.dtype));
  }

  constexpr bool empty() const { return rows * columns == 0; }

  // T is the matrix's own type.
  template <class T>
  __device__ __forceinline__ T* address(Index row, Index column) const {
    return reinterpret_cast<T*>(data) + (row * stride + column);
  }

  __device__ __forceinline__ float get(Index row, Index column) const {
    return narrow ? widened(*address<Bf16>(row, column)) : *address<float>(row, column);
  }

  __device__ __forceinline__ void set(Index row, Index column, float value) const {
    narrow ? store_element(value, address<Bf16>(row, column)) : store_element(value, address<float>(row, column));
  }

  // The `count` elements from there on, kPack at most, and then zeros. A whole, aligned pack is a vector access.
  __device__ __forceinline__ Pack load(Index row, Index column, Index count) const {
    return narrow ? load_from(address<Bf16>(row, column), count) : load_from(address<float>(row, column), count);
  }

  __device__ __forceinline__ void store(Index row, Index column, Index count, const Pack& pack) const {
    narrow ? store_to(address<Bf16>(row, column), count, pack) : store_to(address<float>(row, column), count, pack);
  }

  std::byte* data;
  Index rows;
  Index columns;
  Index stride;
  bool narrow;  // bf16

 private:
  template <class T>
  static __device__ __forceinline__ Pack load_from(const T* from, Index count) {
    if (count >= kPack && is_aligned(from, 16)) return load_pack(from);
    Pack pack;
#pragma unroll
    for (int i = 0; i < kPack; ++i) pack.at[i] = i < count ? widened(from[i]) : 0;
    return pack;
  }

  template <class T>
  static __device__ __forceinline__ void store_to(T* to, Index count, const Pack& pack) {
    if (count >= kPack && is_aligned(to, 16)) return store_pack(pack, to);
#pragma unroll
    for (int i = 0; i < kPack; ++i) {
      if (i < count) store_element(pack.at[i], to + i);
    }
  }
};

}  // namespace spantrain::kernels::cuda
