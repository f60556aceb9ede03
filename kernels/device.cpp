#include "kernels/device.h"

#include <hwy/targets.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <fstream>

#include "kernels/cpu/bf16_path.h"
#include "kernels/cuda/gpu.h"
#include "kernels/threads.h"

namespace spantrain::inline runtime {
namespace {

std::string processor_name() {
  std::ifstream info("/proc/cpuinfo");
  for (std::string line; std::getline(info, line);) {
    const size_t colon = line.find(": ");
    if (line.starts_with("model name") && colon != std::string::npos) return line.substr(colon + 2);
  }
  return "CPU";
}

// The lowest of `bytes` and the limits of this process's control group and those above it, in either version.
Index within_control_group(Index bytes) {
  std::ifstream groups("/proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    const bool unified = line.starts_with("0::");
    if (!unified && line.find(":memory:") == std::string::npos) continue;
    const std::filesystem::path root = unified ? "/sys/fs/cgroup" : "/sys/fs/cgroup/memory";
    for (auto group = std::filesystem::path(line.substr(line.rfind(':') + 1)).relative_path();;) {
      std::ifstream file(root / group / (unified ? "memory.max" : "memory.limit_in_bytes"));
      if (Index limit = 0; file >> limit) bytes = std::min(bytes, limit);
      if (group.empty()) break;
      group = group.parent_path();
    }
  }
  return bytes;
}

int preferred_gpu = 0;
Device imitated_device = Device::cpu;

}  // namespace

bool has_cuda_back_end() { return kernels::cuda::start != nullptr; }

std::string why_no_gpu() {
  static const std::string reason =
      has_cuda_back_end() ? kernels::cuda::start(preferred_gpu) : "this build has no CUDA back end";
  return reason;
}

void prefer_gpu(int number) { preferred_gpu = number; }

Device choose_device(std::string_view name) {
  require(name == "auto" || name == "cpu" || name == "cuda", "--device {}: expected auto, cpu or cuda", name);
  if (name == "cuda") require(why_no_gpu().empty(), "--device cuda: {}; use --device cpu", why_no_gpu());
  return imitated_device = name != "cpu" && why_no_gpu().empty() ? Device::cuda : Device::cpu;
}

Device choose_device_for_dry_run(std::string_view name) {
  return name == "cuda" && has_cuda_back_end() ? imitated_device = Device::cuda : choose_device(name);
}

Device imitated(Device device) { return device == Device::meta ? imitated_device : device; }

std::string describe(Device device) {
  if (device == Device::meta) return "meta";
  if (device == Device::cuda) return why_no_gpu().empty() ? kernels::cuda::gpu_name() : "a GPU";
  const std::int64_t targets = hwy::SupportedTargets() & HWY_TARGETS;
  return fmt::format("{}, {}, {} thread{}", processor_name(), hwy::TargetName(targets & -targets), thread_count(),
                     thread_count() == 1 ? "" : "s");
}

Index memory_capacity(Device device) {
  if (device == Device::cuda) {
    require(why_no_gpu().empty(), "cannot tell a GPU's memory, since {}; give --memory", why_no_gpu());
    return kernels::cuda::gpu_capacity();
  }
  static const Index capacity = within_control_group(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  return capacity;
}

DType cache_type(Device device, DType precision) {
  if (precision == DType::fp32 || imitated(device) == Device::cuda) return precision;
  return uses_tiles(kernels::bf16_path()) ? precision : DType::fp32;
}

DType fastest_precision(Device device) {
  if (imitated(device) == Device::cuda) return DType::bf16;
  return has_native_pairs(kernels::bf16_path()) ? DType::bf16 : DType::fp32;
}

void wait_for(Device device) {
  if (device == Device::cuda) kernels::cuda::wait_for_stream();
}

}  // namespace spantrain::inline runtime
