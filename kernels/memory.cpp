#include "kernels/memory.h"

#include <mutex>

#include "kernels/cpu/arena.h"
#include "kernels/cuda/gpu.h"

namespace spantrain::inline runtime {
namespace {

constexpr Index kAlignment = 64;
constexpr const char* kPurposeNames[kPurposes] = {"weights",     "gradients", "optimizer",
                                                  "activations", "cache",     "scratch"};

struct Pool {
  std::mutex mutex;
  kernels::Arena arena;
  MemoryUse use;
  std::array<Index, kPurposes> by_purpose{};

  void count(Purpose purpose, Index bytes) {
    by_purpose[static_cast<int>(purpose)] += bytes;
    use.current += bytes;
    if (use.current > use.peak) mark_peak();
  }

  void mark_peak() {
    use.peak = use.current;
    use.at_peak = by_purpose;
  }
};

Pool& pool_of(Device device) {
  static std::array<Pool, 3> pools;
  return pools[static_cast<int>(device)];
}

std::string describe_purposes(const std::array<Index, kPurposes>& bytes) {
  std::string text;
  for (int purpose = 0; purpose < kPurposes; ++purpose) {
    if (bytes[purpose] == 0) continue;
    text += fmt::format("{}{} {}", text.empty() ? "" : ", ", kPurposeNames[purpose], format_bytes(bytes[purpose]));
  }
  return text.empty() ? "nothing" : text;
}

}  // namespace

Buffer::Buffer(Index bytes, Device device, Purpose purpose)
    : bytes_(round_up(checked_product(bytes, 1), kAlignment)), device_(device), purpose_(purpose) {
  Pool& pool = pool_of(device);
  const std::lock_guard lock(pool.mutex);
  if (device != Device::meta && bytes_ > 0) {
    if (pool.use.current + bytes_ <= memory_capacity(device)) {
      data_ = device == Device::cuda ? kernels::cuda::allocate(bytes) : pool.arena.take(bytes_);
    }
    if (data_ == nullptr) {
      throw Error(
          "out of memory: no room for {} more of {} in {}, which holds {}; try a shorter length, a smaller "
          "micro_batch or chunk, or recompute=true",
          format_bytes(bytes_), kPurposeNames[static_cast<int>(purpose)], format_bytes(memory_capacity(device)),
          describe_purposes(pool.by_purpose));
    }
  }
  pool.count(purpose, bytes_);
}

Buffer::~Buffer() {
  Pool& pool = pool_of(device_);
  const std::lock_guard lock(pool.mutex);
  if (data_ != nullptr) device_ == Device::cuda ? kernels::cuda::release(data_) : pool.arena.give_back(data_, bytes_);
  pool.count(purpose_, -bytes_);
}

MemoryUse memory_use(Device device) {
  Pool& pool = pool_of(device);
  const std::lock_guard lock(pool.mutex);
  MemoryUse use = pool.use;
  use.system_requests = pool.arena.system_requests();
  return use;
}

void reset_peak_memory(Device device) {
  Pool& pool = pool_of(device);
  const std::lock_guard lock(pool.mutex);
  pool.mark_peak();
}

void release_idle_host_memory() {
  Pool& pool = pool_of(Device::cpu);
  const std::lock_guard lock(pool.mutex);
  pool.arena.release_gaps();
}

std::string describe_peak(const MemoryUse& use) { return describe_purposes(use.at_peak); }

std::string format_bytes(Index bytes) {
  constexpr const char* kUnits[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB"};
  auto amount = static_cast<double>(bytes);
  int unit = 0;
  for (; amount >= 1024 && unit < 5; ++unit) amount /= 1024;
  return fmt::format("{:.{}f} {}", amount, unit > 0 && amount < 100 ? 1 : 0, kUnits[unit]);
}

}  // namespace spantrain::inline runtime
