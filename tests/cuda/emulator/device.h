// What the emulators of the runtime and of libraries are built on: faults, streams and device memory.
#pragma once

#include <cuda_runtime.h>
#include <fmt/core.h>

#include <functional>
#include <string_view>

#include "tests/cuda/emulator/controls.h"

namespace spantrain::emulator {

// Prints the message, with the thread and block if a kernel is running, and aborts.
[[noreturn]] void fault(std::string_view message);

template <class... Args>
void expect(bool condition, fmt::format_string<Args...> message, Args&&... args) {
  if (!condition) [[unlikely]] {
    fault(fmt::format(message, std::forward<Args>(args)...));
  }
}

// Queues work, which may touch device memory. It runs when the host waits for it, and never in a dry run.
void enqueue(cudaStream_t stream, std::function<void()> work);
// Runs all that the stream holds.
void drain(cudaStream_t stream);

// A fault, naming `what`, unless the bytes lie in one block that has been allocated and not freed.
void expect_device_memory(const void* first, std::size_t bytes, std::string_view what);
// Whether the address is the device's, allocated or not.
bool is_device_address(const void* address);

}  // namespace spantrain::emulator
