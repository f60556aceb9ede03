#include "kernels/device.h"

#include <hwy/targets.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <fstream>

#include "kernels/threads.h"

namespace spantrain {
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

}  // namespace

Device choose_device(std::string_view name) {
  require(name != "cuda", "--device cuda: this build has no CUDA back end; use --device cpu");
  require(name == "auto" || name == "cpu", "--device {}: expected auto, cpu or cuda", name);
  return Device::cpu;
}

std::string describe(Device device) {
  if (device == Device::rehearsal) return "rehearsal";
  const std::int64_t targets = hwy::SupportedTargets() & HWY_TARGETS;
  return fmt::format("{}, {}, {} thread{}", processor_name(), hwy::TargetName(targets & -targets), thread_count(),
                     thread_count() == 1 ? "" : "s");
}

Index memory_capacity(Device) {
  static const Index capacity = within_control_group(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  return capacity;
}

}  // namespace spantrain
