// Where the kernels' tests run. The same tests make two programs: one for this machine, one for the CUDA stand-in.
#pragma once

#include <functional>

#include "kernels/device.h"

namespace spantrain::testing {

// Makes the stand-in run threads and blocks in another order than so far. Null in a program without the stand-in.
[[gnu::weak]] void change_thread_order();
inline bool on_stand_in() { return change_thread_order != nullptr; }

// Calls `body` for every SIMD target that the CPU can run, with one thread and with three, and for every bf16 path,
// and then for the GPU if there is one. With the stand-in, only for the GPU.
void on_every_machine(const std::function<void(Device)>& body);

}  // namespace spantrain::testing
