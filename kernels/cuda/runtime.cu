#include "kernels/cuda/runtime.cuh"

#include <nvtx3/nvToolsExt.h>

#include <limits>

#include "kernels/collectives/activity.h"

namespace spantrain::kernels::cuda {
namespace {

constexpr Index kDefaultSharedBytes = Index{48} << 10;

// Never torn down: the runtime may be gone before our static objects are, and the driver frees all at exit.
struct Gpu {
  std::string name;
  Index capacity = 0;
  int multiprocessors = 0;
  cudaStream_t stream = nullptr;
  cudaMemPool_t pool = nullptr;
} gpu;

// Never launched. Querying its attributes fails on a GPU that the program has no code for.
__global__ void nothing() {}

std::string why_unusable(const cudaDeviceProp& properties) {
  if (properties.major < 8) {
    return fmt::format("the {} has compute capability {}.{}, and 8.0 is the least", properties.name, properties.major,
                       properties.minor);
  }
  cudaFuncAttributes attributes{};
  if (const cudaError_t status = cudaFuncGetAttributes(&attributes, reinterpret_cast<const void*>(nothing));
      status != cudaSuccess) {
    return fmt::format("this build has no code for the {} ({}); rebuild with -DCMAKE_CUDA_ARCHITECTURES={}{}",
                       properties.name, cudaGetErrorString(status), properties.major, properties.minor);
  }
  return properties.memoryPoolsSupported != 0 ? "" : fmt::format("the {} has no memory pools", properties.name);
}

void open_stream_and_pool(int ordinal, bool shares_host_memory) {
  check(cudaStreamCreateWithFlags(&gpu.stream, cudaStreamNonBlocking), "cudaStreamCreateWithFlags");
  check(cudaDeviceGetDefaultMemPool(&gpu.pool, ordinal), "cudaDeviceGetDefaultMemPool");
  // By default the pool gives its idle memory back at every synchronisation.
  std::uint64_t keep_all = std::numeric_limits<std::uint64_t>::max();
  check(cudaMemPoolSetAttribute(gpu.pool, cudaMemPoolAttrReleaseThreshold, &keep_all), "cudaMemPoolSetAttribute");
  size_t free = 0;
  size_t total = 0;
  check(cudaMemGetInfo(&free, &total), "cudaMemGetInfo");
  // Such a GPU counts the host's page cache as taken.
  gpu.capacity = static_cast<Index>(shares_host_memory ? total : free);
}

void allow_shared_memory(const void* kernel, const Grid& grid) {
  ensure(grid.shared_bytes <= kMostSharedBytes, "a kernel wants {} bytes of shared memory", grid.shared_bytes);
  if (grid.shared_bytes <= kDefaultSharedBytes) return;
  check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, static_cast<int>(grid.shared_bytes)),
        "cudaFuncSetAttribute");
}

}  // namespace

void check(cudaError_t status, const char* call) {
  if (status == cudaSuccess) return;
  throw Error("the GPU failed at {}, or in work queued before it: {}; `spantrain selftest` checks every kernel", call,
              cudaGetErrorString(status));
}

std::string start(int number) {
  int count = 0;
  const cudaError_t found = cudaGetDeviceCount(&count);
  if (found == cudaErrorInsufficientDriver) {
    return fmt::format("there is no NVIDIA driver for CUDA {} or later", CUDART_VERSION / 1000);
  }
  if (found != cudaSuccess || count == 0) return fmt::format("no GPU was found ({})", cudaGetErrorString(found));
  const int ordinal = number % count;
  if (const cudaError_t status = cudaSetDevice(ordinal); status != cudaSuccess) {
    return fmt::format("GPU {} cannot be used ({})", ordinal, cudaGetErrorString(status));
  }
  cudaDeviceProp properties{};
  check(cudaGetDeviceProperties(&properties, ordinal), "cudaGetDeviceProperties");
  if (std::string reason = why_unusable(properties); !reason.empty()) return reason;
  gpu.name = fmt::format("{}, sm_{}{}", properties.name, properties.major, properties.minor);
  gpu.multiprocessors = properties.multiProcessorCount;
  open_stream_and_pool(ordinal, properties.integrated != 0);
  return "";
}

std::string gpu_name() { return gpu.name; }
Index gpu_capacity() { return gpu.capacity; }
cudaStream_t stream() { return gpu.stream; }

std::byte* allocate(Index bytes) {
  void* block = nullptr;
  cudaError_t status = cudaMallocAsync(&block, bytes, gpu.stream);
  if (status == cudaErrorMemoryAllocation) {
    // What the pool holds may be in pieces that are too small.
    wait_for_stream();
    check(cudaMemPoolTrimTo(gpu.pool, 0), "cudaMemPoolTrimTo");
    status = cudaMallocAsync(&block, bytes, gpu.stream);
  }
  if (status == cudaErrorMemoryAllocation) return nullptr;
  check(status, "cudaMallocAsync");
  return static_cast<std::byte*>(block);
}

// It fails only after a fault that the next checked call reports.
void release(std::byte* block) noexcept { cudaFreeAsync(block, gpu.stream); }

void wait_for_stream() {
  const Waiting waiting(Awaited::gpu);
  check(cudaStreamSynchronize(gpu.stream), "cudaStreamSynchronize");
}

void clear_bytes(void* device, Index bytes) {
  if (bytes > 0 && !in_dry_run()) check(cudaMemsetAsync(device, 0, bytes, gpu.stream), "cudaMemsetAsync");
}

cudaLaunchConfig_t configure(const void* kernel, const Grid& grid) {
  require(grid.blocks <= std::numeric_limits<int>::max(), "a kernel would need {} blocks; try a shorter length",
          grid.blocks);
  allow_shared_memory(kernel, grid);
  cudaLaunchConfig_t config{};
  config.gridDim = dim3(static_cast<unsigned>(grid.blocks));
  config.blockDim = dim3(grid.threads);
  config.dynamicSmemBytes = grid.shared_bytes;
  config.stream = gpu.stream;
  return config;
}

Index resident_blocks(const void* kernel, const Grid& grid) {
  allow_shared_memory(kernel, grid);
  int each = 0;
  check(cudaOccupancyMaxActiveBlocksPerMultiprocessor(&each, kernel, grid.threads, grid.shared_bytes),
        "cudaOccupancyMaxActiveBlocksPerMultiprocessor");
  return Index{std::max(each, 1)} * gpu.multiprocessors;
}

void push_range(const char* name) { nvtxRangePushA(name); }
void pop_range() { nvtxRangePop(); }

}  // namespace spantrain::kernels::cuda
