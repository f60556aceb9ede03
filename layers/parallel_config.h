// How a model is divided among ranks.
#pragma once

#include <cstdint>

#include "kernels/collectives/world.h"

namespace spantrain::inline layers {

// What is sharded over the ranks: `none` is DDP, `optimizer` is ZeRO-1 and `full` is FSDP.
enum class Sharding : std::uint8_t {
  none,
  optimizer,  // the moments, and the masters of bf16 weights
  full,       // also weights and gradients: a layer is whole only while it is in use
};

// The default is a local model that uses no collectives. A dry run may give any rank and number of ranks, since all
// ranks need the same memory for the model. With one rank, the sharding makes no difference.
struct ParallelConfig {
  Sharding sharding = Sharding::none;
  int rank = 0;
  int ranks = 1;
};

inline ParallelConfig parallel_over_world(Sharding sharding) { return {sharding, world().rank, world().size}; }

}  // namespace spantrain::inline layers
