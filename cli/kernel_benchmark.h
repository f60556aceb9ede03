// `selftest --bench`: times each kernel in a training step of a model that has one layer of each kind.
#pragma once

#include <string>

#include "config/recipe.h"
#include "trainer/step/time_profile.h"

namespace spantrain::inline cli {

struct KernelBenchmark {
  std::string device;
  DType precision;
  ModelConfig model;  // as it was timed
  Index length;
  TimeProfile profile;
  Ceilings ceilings;

  std::string table() const;
  std::string json() const;
};

// Takes the widths of `config`, and the precision and the last stage's attention of `recipe`.
KernelBenchmark benchmark_kernels(Device device, const Recipe& recipe, const ModelConfig& config, Index length);

}  // namespace spantrain::inline cli
