#include "layers/config.h"

#include <algorithm>
#include <cmath>

#include "layers/attention_settings.h"

namespace spantrain::inline layers {
namespace {

// Far above any real model, and low enough that no product of three sizes overflows.
constexpr Index kLargestSize = Index{1} << 20;
constexpr Index kLargestVocabulary = Index{1} << 24;
constexpr Index kMostLayers = 4096;
constexpr Index kMostExperts = Index{1} << 17;  // of all layers together: each has parameters of its own

void require_size(const char* key, Index size, Index most = kLargestSize) {
  require(size >= 1 && size <= most, "{} is {}; expected 1 to {}", key, size, most);
}

void require_positive(const char* key, double value) {
  require(value > 0 && std::isfinite(value), "{} is {}; expected a finite number above 0", key, value);
}

void validate_mamba(const MambaConfig& mamba) {
  require_size("mamba_num_heads", mamba.heads);
  require_size("mamba_head_dim", mamba.head_dim);
  require_size("ssm_state_size", mamba.state_size);
  require_size("n_groups", mamba.groups);
  require_size("chunk_size", mamba.chunk_size);
  require_size("conv_kernel", mamba.conv_kernel, 1024);
  require(mamba.heads % mamba.groups == 0, "n_groups ({}) must divide mamba_num_heads ({})", mamba.groups, mamba.heads);
  require_positive("time_step_min", mamba.time_step_min);
  require_positive("time_step_max", mamba.time_step_max);
  require(mamba.time_step_min <= mamba.time_step_max, "time_step_min ({}) is above time_step_max ({})",
          mamba.time_step_min, mamba.time_step_max);
  require(mamba.time_step_limit_low >= 0 && mamba.time_step_limit_low <= mamba.time_step_limit_high,
          "time_step_limit is [{}, {}]; expected 0 <= low <= high", mamba.time_step_limit_low,
          mamba.time_step_limit_high);
}

void validate_attention(const AttentionConfig& attention) {
  require_size("num_attention_heads", attention.heads);
  require_size("num_key_value_heads", attention.kv_heads);
  require_size("head_dim", attention.head_dim);
  require(attention.heads % attention.kv_heads == 0, "num_key_value_heads ({}) must divide num_attention_heads ({})",
          attention.kv_heads, attention.heads);
}

void validate_rotary(const RotaryConfig& rotary, Index head_dim) {
  require_positive("rope_theta", rotary.theta);
  require(rotary.share > 0 && rotary.share <= 1, "partial_rotary_factor is {}; expected above 0, up to 1",
          rotary.share);
  const Index width = rotary.width(head_dim);
  require(width >= 2 && width % 2 == 0,
          "head_dim is {}, so rotary would turn {} elements of each head; expected an even number", head_dim, width);
  require_positive("the rotary scaling's factor", rotary.factor);
  require_positive("attention_factor", rotary.attention_factor);
  if (rotary.scaling == RotaryScaling::none || rotary.scaling == RotaryScaling::linear) return;
  require_size("original_max_position_embeddings", rotary.original_length, Index{1} << 40);
  require(rotary.theta > 1, "rope_theta is {}; expected a number above 1", rotary.theta);
  require_positive("low_freq_factor", rotary.low_freq_factor);
  require_positive("high_freq_factor", rotary.high_freq_factor);
  require_positive("beta_fast", rotary.beta_fast);
  require_positive("beta_slow", rotary.beta_slow);
}

void validate_multipliers(const ModelConfig& config) {
  require_positive("embedding_multiplier", config.multipliers.embedding);
  require_positive("residual_multiplier", config.multipliers.residual);
  require_positive("logits_scaling", config.multipliers.logits_divisor);
  if (config.attention.scale) require_positive("attention_multiplier", *config.attention.scale);
}

void validate_moe(const MoeConfig& moe, Index layers) {
  require_size("n_routed_experts", moe.experts, 65536);
  require(layers * moe.experts <= kMostExperts,
          "n_routed_experts is {} in each of {} layers; expected at most {} experts in all", moe.experts, layers,
          kMostExperts);
  require_size("moe_intermediate_size", moe.intermediate_size);
  require_size("moe_shared_expert_intermediate_size", moe.shared_intermediate_size);
  if (moe.latent_size != 0) require_size("moe_latent_size", moe.latent_size);
  require_size("n_group", moe.groups, moe.experts);
  require(moe.experts % moe.groups == 0, "n_group ({}) must divide n_routed_experts ({})", moe.groups, moe.experts);
  require_size("topk_group", moe.top_groups, moe.groups);
  require_size("num_experts_per_tok", moe.top_k, moe.experts / moe.groups * moe.top_groups);
  require(std::isfinite(moe.scale), "routed_scaling_factor is {}; expected a finite number", moe.scale);
}

}  // namespace

std::vector<LayerSpec> layers_of_pattern(std::string_view pattern) {
  require(!pattern.empty(), "hybrid_override_pattern is empty; give a letter a layer, such as \"MM*-\"");
  require_size("the length of hybrid_override_pattern", std::ssize(pattern), kMostLayers);
  const size_t unknown = pattern.find_first_not_of("M*-E");
  require(unknown == std::string::npos,
          "hybrid_override_pattern \"{}\": layer {} is none of M (Mamba-2), * (attention), - (MLP) and E (experts)",
          pattern, unknown);
  std::vector<LayerSpec> layers;
  for (const char letter : pattern) layers.push_back({static_cast<MixerKind>(letter), std::ssize(layers)});
  return layers;
}

std::string ModelConfig::pattern() const {
  std::string letters;
  for (const LayerSpec& layer : layers) letters += static_cast<char>(layer.kind);
  return letters;
}

Index ModelConfig::count(MixerKind kind) const { return std::ranges::count(layers, kind, &LayerSpec::kind); }

bool ModelConfig::has_rotary() const { return std::ranges::any_of(layers, &LayerSpec::rotary); }

std::vector<Index> ModelConfig::attention_layers() const {
  std::vector<Index> indices;
  for (const LayerSpec& layer : layers) {
    if (layer.kind == MixerKind::attention) indices.push_back(layer.index);
  }
  return indices;
}

std::string ModelConfig::prefix_of(const LayerSpec& layer) const {
  return fmt::format("{}.{}.", names.layers, layer.index);
}

void ModelConfig::validate() const {
  require_size("the number of layers", std::ssize(layers), kMostLayers);
  require_size("vocab_size", vocab_size, kLargestVocabulary);
  require_size("hidden_size", hidden_size);
  require_positive("layer_norm_epsilon", norm_epsilon);
  require_positive("initializer_range", initializer_range);
  validate_multipliers(*this);
  if (has_mamba()) validate_mamba(mamba);
  if (has(MixerKind::attention)) validate_attention(attention);
  if (has(MixerKind::attention)) check_attention(attention.settings, *this);
  if (has_rotary()) validate_rotary(attention.rotary, attention.head_dim);
  if (has(MixerKind::experts)) validate_moe(moe, count(MixerKind::experts));
  if (has(MixerKind::mlp)) require_size("intermediate_size", intermediate_size);
  for (const Index token : end_tokens) {
    require(token >= 0 && token < vocab_size, "eos_token_id {} is outside the vocabulary of {}", token, vocab_size);
  }
}

}  // namespace spantrain::inline layers
