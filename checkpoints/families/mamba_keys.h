// The keys of Mamba-2 layers that more than one family has.
#pragma once

#include "checkpoints/families/config_entry.h"
#include "layers/config.h"

namespace spantrain::inline checkpoints {

// time_step_limit, as every family with Mamba layers spells it. No limit is written as no key.
void read_time_step_limit(const ConfigEntry& entry, MambaConfig& mamba);
void write_time_step_limit(const MambaConfig& mamba, nlohmann::json& object);

// mamba_n_heads and the rest, as Bamba and Granite spell them. config.hidden_size must be set.
void read_mamba_keys(const nlohmann::json& object, ModelConfig& config);
void write_mamba_keys(const ModelConfig& config, nlohmann::json& object);
std::vector<std::string> with_mamba_keys(std::vector<std::string> keys);

// Puts Mamba in the place of a decoder layer's attention.
void make_mamba(LayerSpec& layer);

}  // namespace spantrain::inline checkpoints
