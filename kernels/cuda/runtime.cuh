// The host's side of a CUDA kernel: the stream, launches and scratch. In a dry run, only the scratch is counted.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <span>
#include <type_traits>

#include "kernels/cuda/gpu.h"
#include "kernels/memory.h"
#include "kernels/trace.h"

namespace spantrain::kernels::cuda {

// The shared memory that a block may have on compute capability 8.6, 8.9 and 12.0; the other GPUs that we build for
// have more.
constexpr Index kMostSharedBytes = Index{99} << 10;

// Throws, naming the call and the error, unless the status is success.
void check(cudaError_t status, const char* call);

// All kernels and copies of a process are queued here.
cudaStream_t stream();

inline bool in_dry_run() { return KernelCall::in_dry_run(); }
inline Device scratch_device() { return in_dry_run() ? Device::meta : Device::cuda; }

// Grids have one dimension, the only one that may exceed 65,535.
struct Grid {
  Index blocks;
  int threads;
  Index shared_bytes = 0;
};

// A thread for each of `count` items: see thread_number().
constexpr Grid a_thread_each(Index count) { return {ceil_div(count, 256), 256}; }
// A warp for each: see warp_number().
constexpr Grid a_warp_each(Index count) { return a_thread_each(count * 32); }

// Blocks whose shared memory is a `Shared`: see shared_memory().
template <class Shared>
constexpr Grid blocks_sharing(Index blocks, int threads) {
  static_assert(sizeof(Shared) <= kMostSharedBytes);
  static_assert(alignof(Shared) <= 16);
  return {blocks, threads, sizeof(Shared)};
}

// Checks the grid, and lets the kernel have more shared memory than the default.
cudaLaunchConfig_t configure(const void* kernel, const Grid& grid);
// How many such blocks the GPU holds at once.
Index resident_blocks(const void* kernel, const Grid& grid);

// Queues a kernel, unless the grid is empty.
template <class... Parameters>
void launch(void (*kernel)(Parameters...), const Grid& grid, const std::type_identity_t<Parameters>&... arguments) {
  if (grid.blocks == 0 || in_dry_run()) return;
  const cudaLaunchConfig_t config = configure(reinterpret_cast<const void*>(kernel), grid);
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "a kernel's launch");
}

void clear_bytes(void* device, Index bytes);

// Working memory of one call, from the pool, uninitialised. It may go out of scope as soon as its kernels are queued.
template <class T>
class DeviceArray {
 public:
  explicit DeviceArray(Index count)
      : count_(count), buffer_(checked_product(count, sizeof(T)), scratch_device(), Purpose::scratch) {}
  explicit DeviceArray(std::span<const T> host) : DeviceArray(std::ssize(host)) {
    if (!in_dry_run()) upload(std::as_bytes(host).data(), buffer_.data(), bytes());
  }

  T* data() const { return reinterpret_cast<T*>(buffer_.data()); }
  Index size() const { return count_; }

  T* cleared() const {
    clear_bytes(data(), bytes());
    return data();
  }

  // The elements as a packed matrix.
  View view(Index rows, Index columns) const {
    static_assert(std::is_same_v<T, float> || std::is_same_v<T, Index>);
    return {buffer_.data(),  rows, columns, columns, std::is_same_v<T, float> ? DType::fp32 : DType::int64,
            scratch_device()};
  }

 private:
  Index bytes() const { return count_ * Index{sizeof(T)}; }

  Index count_;
  Buffer buffer_;
};

// Queues no more blocks than the GPU holds at once. They take the grid's blocks as tasks from a counter, which is the
// kernel's first parameter: see take_task().
template <class... Parameters>
void launch_persistent(void (*kernel)(unsigned*, Parameters...), Grid grid,
                       const std::type_identity_t<Parameters>&... arguments) {
  if (grid.blocks == 0 || in_dry_run()) return;
  const DeviceArray<unsigned> counter(1);
  grid.blocks = std::min(grid.blocks, resident_blocks(reinterpret_cast<const void*>(kernel), grid));
  launch(kernel, grid, counter.cleared(), arguments...);
}

}  // namespace spantrain::kernels::cuda
