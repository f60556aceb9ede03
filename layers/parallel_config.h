// How a model is divided among ranks.
#pragma once

#include <cstdint>

#include "kernels/collectives/world.h"

namespace spantrain::inline layers {

// What a rank holds only its part of.
enum class Sharding : std::uint8_t {
  none,
  optimizer,  // the moments, and the masters of bf16 weights
  full,       // also weights and gradients: a layer is whole only while it is in use
};

// By default a model keeps to itself, whatever the other ranks do. A dry run may be any rank of any number: all need
// the same memory for the model. With one rank, the sharding makes no difference.
struct ParallelConfig {
  Sharding sharding = Sharding::none;
  int rank = 0;
  int ranks = 1;
};

inline ParallelConfig parallel_over_world(Sharding sharding) { return {sharding, world().rank, world().size}; }

}  // namespace spantrain::inline layers
