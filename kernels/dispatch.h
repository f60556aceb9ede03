// The one switch over devices. An op's public function checks shapes, then calls its namesake in `cpu` or `cuda`.
#pragma once

#include "kernels/trace.h"
#include "kernels/view.h"

// Declares both namesakes. The CUDA back end is a library that a program may be linked without: its functions are
// weak, and choose_device() then never gives a GPU.
#define SPANTRAIN_ON_EACH_DEVICE(function)            \
  namespace cpu {                                     \
  decltype(kernels::function) function;               \
  }                                                   \
  namespace cuda {                                    \
  [[gnu::weak]] decltype(kernels::function) function; \
  }

// The call's KernelCall lives to the end of the expression. A dry run runs the host's side of the device that it
// imitates, so that its scratch is counted.
#define SPANTRAIN_DISPATCH(device, function, ...) \
  (KernelCall(#function, device), imitated(device) == Device::cuda ? cuda::function : cpu::function)(__VA_ARGS__)
