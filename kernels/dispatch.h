// Dispatch by device. A kernel's public function checks shapes, then calls the function of the same name in the
// namespace `cpu` or `cuda`.
#pragma once

#include "kernels/trace.h"
#include "kernels/view.h"

// Declares the function in both namespaces. The CUDA back end is a library that a program may be linked without: its
// functions are weak, and choose_device() then never gives a GPU.
#define SPANTRAIN_ON_EACH_DEVICE(function)            \
  namespace cpu {                                     \
  decltype(kernels::function) function;               \
  }                                                   \
  namespace cuda {                                    \
  [[gnu::weak]] decltype(kernels::function) function; \
  }

// The KernelCall lives to the end of the expression. A dry run executes the host code of the device that it imitates,
// so that the scratch memory is counted.
#define SPANTRAIN_DISPATCH(device, function, ...) \
  (KernelCall(#function, device), imitated(device) == Device::cuda ? cuda::function : cpu::function)(__VA_ARGS__)
