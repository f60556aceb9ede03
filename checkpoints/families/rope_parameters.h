// The rotary settings of a config.json, in transformers 4's spelling (rope_theta and rope_scaling) or in 5's
// (rope_parameters).
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "layers/config.h"

namespace spantrain::inline checkpoints {

// A family's defaults for absent config keys.
struct RopeDefaults {
  Index max_positions;  // max_position_embeddings
  double theta = 10000;
  double share = 1;  // where this is 1, the family can only rotate whole heads
};

RotaryConfig read_rope_parameters(const nlohmann::json& object, const RopeDefaults& defaults);

// Writes transformers 4's spelling, which both versions read.
void write_rope_parameters(const RotaryConfig& rotary, const RopeDefaults& defaults, nlohmann::json& object);

}  // namespace spantrain::inline checkpoints
