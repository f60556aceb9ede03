// A thread's place in its grid, and what the threads of a warp or block do together. Every sum has a fixed order.
#pragma once

#include <cuda_runtime.h>

#include <limits>

#include "core/index.h"

// All shared memory is dynamic: a launch states its size, and the tests' emulator can poison it.
extern __shared__ __align__(16) unsigned char spantrain_shared_memory[];

namespace spantrain::kernels::cuda {

constexpr int kWarpSize = 32;
constexpr unsigned kWholeWarp = 0xffffffffU;
constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kLog2E = 1.44269504089F;
constexpr float kLn2 = 0.69314718056F;

__device__ __forceinline__ int thread_in_block() { return static_cast<int>(threadIdx.x); }
__device__ __forceinline__ int lane() { return thread_in_block() % kWarpSize; }
__device__ __forceinline__ int warp_in_block() { return thread_in_block() / kWarpSize; }
__device__ __forceinline__ Index block_number() { return blockIdx.x; }
__device__ __forceinline__ Index thread_number() { return block_number() * blockDim.x + threadIdx.x; }
__device__ __forceinline__ Index warp_number() { return thread_number() / kWarpSize; }

template <class Shared>
__device__ __forceinline__ Shared& shared_memory() {
  return *reinterpret_cast<Shared*>(spantrain_shared_memory);
}

// Combines the values of each kLanes adjacent lanes, a power of two, and gives all of them the result. The whole warp
// calls it.
template <int kLanes = kWarpSize, class T, class Combine>
__device__ __forceinline__ T warp_reduce(T value, Combine combine) {
#pragma unroll
  for (int distance = kLanes / 2; distance > 0; distance /= 2) {
    value = combine(value, __shfl_xor_sync(kWholeWarp, value, distance));
  }
  return value;
}

template <int kLanes = kWarpSize, class T>
__device__ __forceinline__ T warp_sum(T value) {
  return warp_reduce<kLanes>(value, [](T a, T b) { return a + b; });
}

// The maximum over those lanes, ignoring NaNs.
template <int kLanes = kWarpSize>
__device__ __forceinline__ float warp_max(float value) {
  return warp_reduce<kLanes>(value, [](float a, float b) { return fmaxf(a, b); });
}

// The sum of this lane's value and those of the lanes below it.
template <class T>
__device__ __forceinline__ T warp_prefix_sum(T value) {
#pragma unroll
  for (int distance = 1; distance < kWarpSize; distance *= 2) {
    const T below = __shfl_up_sync(kWholeWarp, value, distance);
    if (lane() >= distance) value += below;
  }
  return value;
}

// Shared memory for a reduction over a block. It may be used again at once.
template <class T>
struct WarpTotals {
  T of_warp[kWarpSize];
};

// Gives every thread of the block the result. It is a barrier.
template <class T, class Combine>
__device__ __forceinline__ T block_reduce(T value, WarpTotals<T>& totals, Combine combine) {
  value = warp_reduce(value, combine);
  __syncthreads();
  if (lane() == 0) totals.of_warp[warp_in_block()] = value;
  __syncthreads();
  value = totals.of_warp[0];
  for (unsigned warp = 1; warp < blockDim.x / kWarpSize; ++warp) value = combine(value, totals.of_warp[warp]);
  return value;
}

template <class T>
__device__ __forceinline__ T block_sum(T value, WarpTotals<T>& totals) {
  return block_reduce(value, totals, [](T a, T b) { return a + b; });
}

// The next task of a persistent block, broadcast through shared memory. It is a barrier.
__device__ __forceinline__ int take_task(unsigned* counter, int& shared) {
  __syncthreads();
  if (thread_in_block() == 0) shared = static_cast<int>(atomicAdd(counter, 1U));
  __syncthreads();
  return shared;
}

}  // namespace spantrain::kernels::cuda
