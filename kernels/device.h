// Where tensors live and kernels run.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain {

enum class Device : std::uint8_t {
  cpu,
  // Has no memory and runs no kernel, but its pool keeps count: a step on it tells what a real one would need.
  rehearsal,
};

// The device for a --device value: auto, cpu or cuda. Refuses one that this build cannot use.
Device choose_device(std::string_view name);

// For example "Intel(R) Xeon(R) Processor @ 2.00GHz, AVX3, 2 threads".
std::string describe(Device device);

// Bytes that this process may use: the machine's memory, or its control group's limit if that is lower.
Index memory_capacity(Device device);

}  // namespace spantrain
