// The one switch over devices.
#pragma once

#include "kernels/cpu/widened.h"
#include "kernels/device.h"

namespace spantrain::kernels {

// The arguments are made on any device, so a rehearsal counts the memory of widened ones.
template <class Function, class... Arguments>
void dispatch(Device device, Function& on_cpu, const Arguments&... arguments) {
  if (device == Device::cpu) on_cpu(arguments...);
}

}  // namespace spantrain::kernels

// Calls a function that its file has built for every vector target and named in HWY_EXPORT.
#define SPANTRAIN_DISPATCH(device, function, ...) dispatch(device, HWY_DYNAMIC_DISPATCH(function), __VA_ARGS__)
