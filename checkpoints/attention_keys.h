// The span_attention_* keys of config.json, which are the same in every family.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>
#include <vector>

#include "layers/config.h"

namespace spantrain::inline checkpoints {

// Whether the code of the paper's authors supports these settings: Superlinear, in two steps, at every position, and
// with none of the settings that a pretrained transformer needs.
bool authors_can_compute(const AttentionSettings& attention);

// Reads every setting except the kind, which model_type gives.
void read_attention_keys(const nlohmann::json& object, AttentionSettings& attention);
// Replaces the keys that `object` has. A dense model has none.
void write_attention_keys(const AttentionSettings& attention, nlohmann::json& object);

std::vector<std::string> attention_keys();

}  // namespace spantrain::inline checkpoints
