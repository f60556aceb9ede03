// The benchmarks of whole models, which run_bench() hands on to.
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
  std::string routing;          // of attention: random or lopsided
  std::string recipe;           // of a step
  bool profile = false;         // likewise
  std::filesystem::path model;  // of inference
  bool json = false;
  EngineOptions engine;
};

void bench_step(const BenchOptions& options, Device device);
void bench_inference(const BenchOptions& options, Device device);

}  // namespace spantrain::inline cli
