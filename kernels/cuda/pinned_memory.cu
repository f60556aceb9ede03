#include "kernels/pinned_memory.h"

#include "kernels/cuda/side_stream.cuh"

namespace spantrain::kernels::cuda {

std::byte* allocate_pinned(Index bytes) {
  void* block = nullptr;
  const cudaError_t status = cudaMallocHost(&block, bytes);
  if (status == cudaErrorMemoryAllocation) return nullptr;
  check(status, "cudaMallocHost");
  return static_cast<std::byte*>(block);
}

// These fail only after a fault that the next checked call reports.
void release_pinned(std::byte* block) noexcept {
  cudaStreamSynchronize(stream());
  cudaFreeHost(block);
}

Pending start_copy(const View& from, const View& to) {
  static SideStream copies;
  const cudaMemcpyKind kind = to.device == Device::cuda ? cudaMemcpyHostToDevice : cudaMemcpyDeviceToHost;
  return copies.start([&](cudaStream_t on) {
    check(cudaMemcpyAsync(to.data, from.data, to.size() * size_of(to.dtype), kind, on), "a copy of offloaded state");
  });
}

}  // namespace spantrain::kernels::cuda
