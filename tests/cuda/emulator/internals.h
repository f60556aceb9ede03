// What the emulator's own files share.
#pragma once

#include <string>

#include "tests/cuda/emulator/device.h"

namespace spantrain::emulator {

// The limits of compute capability 8.6.
constexpr unsigned kMostThreads = 1024;
constexpr size_t kMostSharedBytes = size_t{99} << 10;

// Returns `error`, and keeps the reason for cudaGetErrorString().
cudaError_t refuse(cudaError_t error, std::string reason);
// CUDA keeps a current device for each thread: a call from another thread might go to another GPU.
void expect_device_is_set();
int current_device();

// Fills memory with what is NaN as bf16, fp32 and fp64, and absurd as an integer.
void fill_with_nans(void* first, size_t bytes);

// Device memory can be touched only while one of these lives.
class DeviceAccess {
 public:
  DeviceAccess();
  ~DeviceAccess();
  DeviceAccess(const DeviceAccess&) = delete;
  DeviceAccess& operator=(const DeviceAccess&) = delete;
};

struct Launch {
  unsigned blocks;
  unsigned threads;
  size_t shared_bytes;
  std::uint64_t seed;
  std::function<void()> thread;
};

void run_grid(const Launch& launch);
// Null unless a kernel is running.
const Launch* running_launch();

// Waits until the whole warp is at this line. Then `combine` runs, once, before any lane goes on.
void meet_warp(Site site, void (*combine)());
inline unsigned this_lane() { return threadIdx.x % kLanes; }

bool is_shared_memory(const void* first, size_t bytes);
// Whether the running thread has started a copy and not waited for it.
bool has_copies_in_flight();

}  // namespace spantrain::emulator
