// Choosing a command's device, and checking a GPU before it is trusted with a run.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "config/recipe.h"
#include "kernels/selftest/selftest.h"
#include "layers/config.h"

namespace spantrain::inline inference {

// For example "cpu, cuda".
std::string back_ends();

// As choose_device(), but says why, if `auto` leaves the CUDA back end unused.
Device open_device(std::string_view name);
Device open_device_for_dry_run(std::string_view name);

// Collective. Refuses ranks that have chosen different kinds of device. Connects their GPUs, and tries a sum on them.
void join_devices(Device device);

// Compares the kernels that the recipe uses, at its model's widths and in its precision.
std::vector<selftest::Finding> test_for_recipe(Device gpu, const Recipe& recipe, const ModelConfig& config);
// Throws, naming the kernels that failed.
void ensure_passed(Device gpu, std::span<const selftest::Finding> findings);

// Both of those, unless the device is the CPU.
void check_device(Device device, const Recipe& recipe, const ModelConfig& config);

}  // namespace spantrain::inline inference
