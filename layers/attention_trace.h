// Which keys attention read, for a caller of Model::extend() that asks. Keys are positions in the sequence.
#pragma once

#include <vector>

#include "core/index.h"

namespace spantrain::inline layers {

struct ChosenSpan {
  Range keys;    // they end where the window begins, or before; the spans of a head may overlap
  Index anchor;  // of the search's last level
  float score;   // summed over the search's levels
  float gate;    // the softmax of the head's scores: this span's share of its output
};

// Where attention is dense, the window is every key so far and there is no span.
struct HeadTrace {
  Range window;                   // ends with the query's own key; empty with `window: 0`
  std::vector<ChosenSpan> spans;  // best first
};

struct LayerTrace {
  Index layer = 0;                           // the layer's LayerSpec::index
  std::vector<std::vector<HeadTrace>> rows;  // [logit row][query head]
};

// One for each attention layer, in order.
using AttentionTrace = std::vector<LayerTrace>;

}  // namespace spantrain::inline layers
