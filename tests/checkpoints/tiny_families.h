// The config.json of a tiny model of each family in Llama's mould. Together they use every feature of these families.
#pragma once

#include <map>
#include <nlohmann/json.hpp>
#include <string>

namespace spantrain::testing {

inline nlohmann::json tiny_family_config(const std::string& family) {
  static const std::map<std::string, const char*> own_keys = {
      {"llama", R"({"attention_bias": true, "mlp_bias": true, "tie_word_embeddings": true, "pad_token_id": 2,
          "rope_scaling": {"rope_type": "llama3", "factor": 8, "low_freq_factor": 1, "high_freq_factor": 4,
                           "original_max_position_embeddings": 64}})"},
      {"smollm3", R"({"no_rope_layers": [0, 1], "rope_parameters": {"rope_type": "linear", "factor": 2}})"},
      {"qwen2", R"({"rope_theta": 500, "rope_scaling": {"type": "yarn", "factor": 4}})"},
      {"qwen3", R"({"head_dim": 12})"},
      {"granitemoehybrid", R"({"layer_types": ["mamba", "attention"], "num_local_experts": 5, "mamba_n_heads": 4,
          "mamba_d_state": 4, "shared_intermediate_size": 12, "embedding_multiplier": 3, "residual_multiplier": 0.5,
          "attention_multiplier": 0.25, "logits_scaling": 2, "tie_word_embeddings": true})"},
      {"bamba", R"({"attn_layer_indices": [1], "mamba_n_heads": 4, "mamba_n_groups": 2, "mamba_d_state": 4,
          "mamba_proj_bias": true})"}};
  nlohmann::json config = {{"model_type", family},     {"vocab_size", 24},        {"hidden_size", 16},
                           {"intermediate_size", 20},  {"num_hidden_layers", 2},  {"num_attention_heads", 2},
                           {"num_key_value_heads", 1}, {"initializer_range", 0.2}};
  config.update(nlohmann::json::parse(own_keys.at(family)));
  return config;
}

inline constexpr const char* kTinyFamilies[] = {"llama", "smollm3", "qwen2", "qwen3", "granitemoehybrid", "bamba"};

}  // namespace spantrain::testing
