// The run-time choice among a CPU kernel's vector targets.
#pragma once

#include "kernels/device.h"
#include "kernels/widened.h"

namespace spantrain::kernels {

// The arguments are evaluated even in a dry run, so that it counts the memory of their fp32 copies.
template <class Function, class... Arguments>
void call_unless_dry_run(Device device, Function& function, const Arguments&... arguments) {
  if (device != Device::meta) function(arguments...);
}

}  // namespace spantrain::kernels

// Calls a function that its file has built for every vector target and named in HWY_EXPORT.
#define SPANTRAIN_VECTORISED(device, function, ...) \
  call_unless_dry_run(device, HWY_DYNAMIC_DISPATCH(function), __VA_ARGS__)
