// Each device's back end for collectives.h. It is called only with several ranks, and with a packed view that is not
// empty.
#pragma once

#include <cstdint>
#include <vector>

#include "kernels/collectives/collectives.h"

namespace spantrain::kernels {

enum class Collective : std::uint8_t { all_gather, reduce_scatter, all_reduce };

// The collective comes after the kernels that were called before it, and after earlier collectives.
Pending start_on_cpu(Collective collective, View whole);
// Null in a build without NCCL.
[[gnu::weak]] Pending start_on_cuda(Collective collective, View whole);

// The same for exchanges, which here name the ranks of the world.
Pending exchange_on_cpu(const std::vector<Exchange>& exchanges);
[[gnu::weak]] Pending exchange_on_cuda(const std::vector<Exchange>& exchanges);

}  // namespace spantrain::kernels
