// The benchmarks of whole models, which run_bench() hands on to.
#pragma once

#include "cli/commands.h"
#include "kernels/device.h"

namespace spantrain {

void bench_step(const BenchOptions& options, Device device);
void bench_inference(const BenchOptions& options, Device device);

}  // namespace spantrain
