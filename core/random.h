// Counter-based random numbers: a stream is a pure function of (seed, purpose, index), on every machine.
#pragma once

#include <cstdint>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline core {

class Random {
 public:
  Random(std::uint64_t seed, std::string_view purpose, std::uint64_t index = 0);

  std::uint64_t bits();
  Index below(Index bound);  // in [0, bound)
  double uniform();          // in [0, 1)
  double normal();

 private:
  std::uint64_t key_;
  std::uint64_t counter_ = 0;
};

}  // namespace spantrain::inline core
