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

// Collective. Throws if the ranks chose different kinds of device. Otherwise connects their GPUs and tests an
// all-reduce.
void join_devices(Device device);

// Compares the GPU kernels that the recipe uses with the CPU's, at the model's sizes and in the recipe's precision.
std::vector<selftest::Finding> test_for_recipe(Device gpu, const Recipe& recipe, const ModelConfig& config);
// Throws if any kernel failed the self-test, and names those that did.
void ensure_passed(Device gpu, std::span<const selftest::Finding> findings);

// Runs test_for_recipe() and ensure_passed(). Does nothing on the CPU.
void check_device(Device device, const Recipe& recipe, const ModelConfig& config);

}  // namespace spantrain::inline inference
