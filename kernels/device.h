// Where tensors live and kernels run.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/dtype.h"

namespace spantrain::inline runtime {

enum class Device : std::uint8_t {
  cpu,
  // Has no memory and runs no kernel, but its pool keeps count: a dry run on it tells what a real step would need.
  meta,
  // The process's one GPU. Kernels are queued, and the host waits for them only when it reads a result.
  cuda,
};

bool has_cuda_back_end();
// Why no GPU can be used. If one can, this initialises it and returns an empty string.
std::string why_no_gpu();
// Selects the GPU with this index, modulo the number of visible GPUs. Call it before anything initialises the GPU. The
// default is the first.
void prefer_gpu(int number);

// The device for a --device value: auto, cpu or cuda. Refuses one that cannot be used. Dry runs imitate it from then
// on.
Device choose_device(std::string_view name);
// The same for a plan, which needs the CUDA back end but no GPU.
Device choose_device_for_dry_run(std::string_view name);
// The device itself, or the one that a dry run stands for.
Device imitated(Device device);

// For example "Intel(R) Xeon(R) Processor @ 2.00GHz, AVX3, 2 threads".
std::string describe(Device device);

// Bytes that this process may use: the GPU's free memory at the start, or the machine's memory, or its control group's
// limit if that is lower.
Index memory_capacity(Device device);

// The type of a KV cache. A CPU whose attention computes in fp32 would widen a bf16 cache again for every token.
DType cache_type(Device device, DType precision);

// What `precision: auto` stands for: bf16 if the device multiplies it faster than fp32.
DType fastest_precision(Device device);

// Returns when every queued kernel has run. For timing: reading a result waits by itself.
void wait_for(Device device);

}  // namespace spantrain::inline runtime
