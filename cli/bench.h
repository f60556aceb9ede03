// The options of `bench`, and the whole-model benchmarks that run_bench() calls.
#pragma once

#include "cli/commands.h"
#include "kernels/device.h"

namespace spantrain::inline cli {

struct BenchOptions {
  std::string kernel;  // attention, mamba, linear, step or inference
  Index length = 4096;
  Index heads = 8;
  Index kv_heads = 1;
  Index head_dim = 128;
  Index repeats = 3;
  std::string routing;          // for `attention`: random or lopsided
  std::string recipe;           // for `step`
  bool profile = false;         // for `step`
  std::filesystem::path model;  // for `inference`
  bool json = false;
  EngineOptions engine;
};

void bench_step(const BenchOptions& options, Device device);
void bench_inference(const BenchOptions& options, Device device);

}  // namespace spantrain::inline cli
