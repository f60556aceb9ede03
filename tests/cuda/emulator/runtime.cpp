// The device, its errors and the rules of a launch.
#include <nvtx3/nvToolsExt.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <map>

#include "core/index.h"
#include "tests/cuda/emulator/internals.h"

namespace spantrain::emulator {
namespace {

constexpr size_t kDefaultSharedBytes = size_t{48} << 10;
constexpr size_t kMostParameterBytes = 4096;

// Of one multiprocessor, which keeps some shared memory for each block.
constexpr size_t kResidentBlocks = 16;
constexpr size_t kResidentWarps = 48;
constexpr size_t kResidentSharedBytes = size_t{100} << 10;
constexpr size_t kReservedSharedBytes = 1024;

thread_local int device_of_thread = -1;
thread_local int open_ranges = 0;
std::string last_reason;
std::map<const void*, size_t> shared_bytes_of_kernel;

std::uint64_t number_in_environment(const char* name, std::uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::strtoull(text, nullptr, 10) : otherwise;
}

int device_count() { return static_cast<int>(number_in_environment("SPANTRAIN_EMULATED_GPUS", 8)); }

// Each launch takes the next. The low half counts them.
std::uint64_t next_seed = number_in_environment("SPANTRAIN_EMULATED_SEED", 0) << 32;

size_t shared_bytes_allowed(const void* kernel) {
  return shared_bytes_of_kernel.try_emplace(kernel, kDefaultSharedBytes).first->second;
}

void report(std::string_view message) {
  const std::string place =
      running_launch() == nullptr
          ? ""
          : fmt::format("thread {} of {} in block {} of {}: ", threadIdx.x, blockDim.x, blockIdx.x, gridDim.x);
  fmt::print(stderr, "CUDA emulator: {}{}\n", place, message);
}

}  // namespace

void fault(std::string_view message) {
  report(message);
  std::abort();
}

cudaError_t refuse(cudaError_t error, std::string reason) {
  last_reason = std::move(reason);
  return error;
}

void expect_device_is_set() { expect(device_of_thread >= 0, "a call from a thread that has not called cudaSetDevice"); }

int current_device() { return device_of_thread; }

void set_seed(std::uint64_t seed) { next_seed = seed << 32; }

Counts& counts() {
  static Counts all;
  return all;
}

cudaError_t launch_grid(const cudaLaunchConfig_t& config, const void* kernel, size_t parameter_bytes,
                        std::function<void()> thread) {
  const dim3 grid = config.gridDim;
  const dim3 block = config.blockDim;
  expect(grid.y == 1 && grid.z == 1 && block.y == 1 && block.z == 1, "grids and blocks have one dimension here");
  if (grid.x == 0 || grid.x > unsigned{std::numeric_limits<int>::max()} || block.x == 0 || block.x > kMostThreads) {
    return refuse(cudaErrorInvalidConfiguration, fmt::format("{} blocks of {} threads", grid.x, block.x));
  }
  if (config.dynamicSmemBytes > shared_bytes_allowed(kernel)) {
    return refuse(cudaErrorInvalidValue, fmt::format("{} bytes of shared memory, where the kernel may have {}",
                                                     config.dynamicSmemBytes, shared_bytes_allowed(kernel)));
  }
  if (parameter_bytes > kMostParameterBytes) {
    return refuse(cudaErrorInvalidValue, fmt::format("{} bytes of parameters", parameter_bytes));
  }
  ++counts().launches;
  Launch launch{grid.x, block.x, config.dynamicSmemBytes, next_seed++, std::move(thread)};
  enqueue(config.stream, [queued = std::move(launch)] { run_grid(queued); });
  return cudaSuccess;
}

}  // namespace spantrain::emulator

namespace emulator = spantrain::emulator;

// The sanitizers call these. An abort lets doctest name the test case; a process never gives its GPU back.
extern "C" const char* __asan_default_options() {
  return "abort_on_error=1:detect_leaks=0:detect_stack_use_after_return=0";
}
extern "C" const char* __ubsan_default_options() { return "abort_on_error=1:print_stacktrace=1"; }
extern "C" void __asan_on_error() {
  if (emulator::running_launch() != nullptr) emulator::report("an access outside its memory");
}

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaSuccess ? "no error" : emulator::last_reason.c_str();
}

cudaError_t cudaGetDeviceCount(int* count) {
  *count = emulator::device_count();
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= emulator::device_count())
    return emulator::refuse(cudaErrorInvalidDevice, "no such device");
  emulator::device_of_thread = device;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
  if (device < 0 || device >= emulator::device_count())
    return emulator::refuse(cudaErrorInvalidDevice, "no such device");
  *properties = {.name = "Emulated GPU", .major = 8, .minor = 6, .multiProcessorCount = 3, .memoryPoolsSupported = 1};
  return cudaSuccess;
}

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void* kernel) {
  attributes->maxDynamicSharedSizeBytes = static_cast<int>(emulator::shared_bytes_allowed(kernel));
  return cudaSuccess;
}

cudaError_t cudaFuncSetAttribute(const void* kernel, cudaFuncAttribute /*attribute*/, int value) {
  if (value < 0 || static_cast<size_t>(value) > emulator::kMostSharedBytes) {
    return emulator::refuse(cudaErrorInvalidValue, fmt::format("no block may have {} bytes of shared memory", value));
  }
  emulator::shared_bytes_of_kernel[kernel] = value;
  return cudaSuccess;
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, const void* kernel, int threads,
                                                          size_t shared_bytes) {
  using namespace emulator;  // NOLINT(google-build-using-namespace): the limits
  if (threads <= 0) return refuse(cudaErrorInvalidValue, "a block without threads");
  const bool fits = threads <= int{kMostThreads} && shared_bytes <= shared_bytes_allowed(kernel);
  const size_t most = std::min({kResidentBlocks, kResidentWarps / spantrain::ceil_div(threads, kLanes),
                                kResidentSharedBytes / (shared_bytes + kReservedSharedBytes)});
  *blocks = fits ? static_cast<int>(most) : 0;
  return cudaSuccess;
}

int nvtxRangePushA(const char* name) {
  emulator::expect(name != nullptr, "an NVTX range without a name");
  return emulator::open_ranges++;
}

int nvtxRangePop() {
  emulator::expect(emulator::open_ranges > 0, "an NVTX range ended that had not begun");
  return --emulator::open_ranges;
}
