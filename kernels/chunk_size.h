// The chunk size for work that is cut into chunks to bound its memory.
#pragma once

#include "kernels/device.h"

namespace spantrain::inline runtime {

// `on_cpu` suits a processor's caches. A GPU needs more to keep all its multiprocessors busy.
inline Index chunk_size(Device device, Index on_cpu) { return imitated(device) == Device::cuda ? 8 * on_cpu : on_cpu; }

}  // namespace spantrain::inline runtime
