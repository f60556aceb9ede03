// Losses that teach the search where to look, and a count of how often it does. See docs/attention.md.
#pragma once

#include <cstdint>

#include "autograd/tape.h"

namespace spantrain {

enum class RouterLoss : std::uint8_t { none, needle, distill };

struct RouterTally {
  double loss = 0;     // summed over loss rows, averaged over heads and layers
  Index searches = 0;  // (layer, loss row, head) whose needle lay outside the window
  Index hits = 0;      // those of them whose chosen spans held it
};

}  // namespace spantrain
