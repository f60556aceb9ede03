// A caching allocator for each device. Once a step has run, further steps of the same size allocate nothing from the
// system.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string>

#include "kernels/view.h"

namespace spantrain::inline runtime {

enum class Purpose : std::uint8_t { weights, gradients, optimizer, activations, cache, scratch };
constexpr int kPurposes = 6;

// Owns a block of the pool, aligned to 64 bytes and uninitialised.
class Buffer {
 public:
  Buffer(Index bytes, Device device, Purpose purpose);
  ~Buffer();
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;

  std::byte* data() const { return data_; }

 private:
  std::byte* data_ = nullptr;
  Index bytes_;
  Device device_;
  Purpose purpose_;
};

struct MemoryUse {
  Index current = 0;
  Index peak = 0;
  std::array<Index, kPurposes> at_peak{};  // by purpose
  Index system_requests = 0;               // how often the pool had to grow
};

MemoryUse memory_use(Device device);
void reset_peak_memory(Device device);
// Drops the unused pages of the CPU's pool from resident memory, to make room for large allocations outside it.
void release_idle_host_memory();

// For example "weights 1.2 GiB, activations 310 MiB".
std::string describe_peak(const MemoryUse& use);
std::string format_bytes(Index bytes);

// Copies between host memory, which is packed, and a view. The host's side of a bf16 view is fp32. A dry run reads as
// zeros.
void copy_to_device(const void* host, const View& to);
void copy_to_host(const View& from, void* host);

}  // namespace spantrain::inline runtime
