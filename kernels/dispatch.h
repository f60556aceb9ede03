// The one switch over devices.
#pragma once

#include "kernels/device.h"

// Calls a function that its file has built for every vector target and named in HWY_EXPORT.
#define SPANTRAIN_DISPATCH(device, function, ...)                                          \
  do {                                                                                     \
    if ((device) == ::spantrain::Device::cpu) HWY_DYNAMIC_DISPATCH(function)(__VA_ARGS__); \
  } while (false)
