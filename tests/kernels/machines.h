// Where the kernels' tests run. The same tests make two programs: one for this machine, one for the CUDA emulator.
#pragma once

#include <functional>

#include "kernels/device.h"

namespace spantrain::testing {

// Makes the emulator run threads and blocks in another order than so far. Null in a program without the emulator.
[[gnu::weak]] void change_thread_order();
inline bool on_emulator() { return change_thread_order != nullptr; }

// Calls `body` for every SIMD target that the CPU can run, with one thread and with three, and for every bf16 path,
// and then for the GPU if there is one. With the emulator, only for the GPU.
void on_every_machine(const std::function<void(Device)>& body);

}  // namespace spantrain::testing
