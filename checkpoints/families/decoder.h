// Code shared by the Llama-like families. Each of their layers is two residual blocks: attention or Mamba-2, and then a
// gated MLP.
#pragma once

#include <initializer_list>
#include <optional>

#include "checkpoints/families/config_entry.h"
#include "checkpoints/families/family.h"
#include "checkpoints/families/rope_parameters.h"

namespace spantrain::inline checkpoints {

// A family's defaults for absent config keys. The values here are Llama's.
struct DecoderDefaults {
  Index vocab_size = 32000;
  Index hidden_size = 4096;
  Index intermediate_size = 11008;
  Index layers = 32;
  Index heads = 32;
  Index kv_heads = 0;  // 0 for as many as there are heads
  Index head_dim = 0;  // 0 for hidden_size / heads
  double norm_epsilon = 1e-6;
  bool tied_embeddings = false;
  std::optional<Index> padding_token{};
};

// Makes `config` a Llama of the sizes in `object`, with the default rotary and no biases. A family then says how it
// differs. Layer i's blocks are config.layers[2 i] and config.layers[2 i + 1].
void read_decoder(const nlohmann::json& object, const DecoderDefaults& defaults, ModelConfig& config);
void write_decoder(const ModelConfig& config, nlohmann::json& object);
// For Family::keys: the keys that the two functions above handle, the rotary keys, and the family's `own`.
std::vector<std::string> decoder_keys(std::initializer_list<const char*> own);

// attention_bias, which gives all four projections a bias.
void read_attention_bias(const nlohmann::json& object, AttentionConfig& attention);

// For the families in which use_sliding_window gives some layers a window. Without layer_types, `may_slide` says
// whether any layer would get one. Refuses those that do.
void refuse_sliding_window(const nlohmann::json& object, bool may_slide);

// For Family::published_tensors. It leaves out rotary frequencies and a tied head's copy of the embedding, and accepts
// the names of a model that was saved without its head.
std::vector<StoredTensor> decoder_tensors(const ModelConfig& config, std::vector<StoredTensor> tensors);

}  // namespace spantrain::inline checkpoints
