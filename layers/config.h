// What config.json says about a model. The defaults are Nemotron-H's, and so are the keys in the comments;
// checkpoints/families/ has the other families'.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "kernels/span_search/geometry.h"

namespace spantrain::inline layers {

struct MambaConfig {
  Index heads = 128;       // mamba_num_heads
  Index head_dim = 64;     // mamba_head_dim
  Index state_size = 128;  // ssm_state_size
  Index groups = 8;        // n_groups
  Index conv_kernel = 4;
  Index chunk_size = 128;  // kept for export: it only changes rounding, and the scan picks its own
  bool conv_bias = true;   // use_conv_bias
  bool projection_bias = false;
  double time_step_min = 0.001;
  double time_step_max = 0.1;
  double time_step_floor = 1e-4;
  double time_step_limit_low = 0;  // time_step_limit
  double time_step_limit_high = std::numeric_limits<double>::infinity();

  bool operator==(const MambaConfig&) const = default;
};

enum class AttentionKind : std::uint8_t { dense, superlinear };

// The rotary position of a query when it reads a span or the sinks: its own position, or at most one window after their
// last key.
enum class Positions : std::uint8_t { absolute, shifted };

// What a search compares its query with: an anchor's attention key, or a summary of the tokens before the anchor.
enum class SearchKey : std::uint8_t { key, pooled };

// The one search that all layers and heads share under SearchKey::pooled.
struct PooledSearchSettings {
  Index width = 512;        // span_attention_search_width
  Index layer = 0;          // span_attention_search_layer: it reads the first attention layer from this one on
  Index query_window = 32;  // span_attention_search_query_window: the tokens that a search query is pooled over

  bool operator==(const PooledSearchSettings&) const = default;
};

// Which keys attention reads. Unlike the sizes, these settings may change between steps.
struct AttentionSettings {
  AttentionKind kind = AttentionKind::dense;
  SpanSettings spans;
  Positions positions = Positions::absolute;  // span_attention_positions
  SearchKey search_key = SearchKey::key;      // span_attention_search_key
  PooledSearchSettings pooled{};
  std::vector<Index> layers{};  // span_attention_layers: the layers that search, ascending; empty for all

  // How many search projections an attention layer has in use.
  Index search_levels() const { return kind == AttentionKind::superlinear ? spans.search_steps - 1 : 0; }
  // Whether there are spans to choose: not in dense attention, nor with the window alone.
  bool has_router() const { return kind == AttentionKind::superlinear && spans.top_k > 0; }
  bool operator==(const AttentionSettings&) const = default;
};

enum class RotaryScaling : std::uint8_t { none, linear, llama3, yarn };

// rope_parameters, for the layers whose LayerSpec is rotary.
struct RotaryConfig {
  double theta = 10000;                         // rope_theta
  double share = 1;                             // partial_rotary_factor: the rotated share of a head
  RotaryScaling scaling = RotaryScaling::none;  // rope_type
  double factor = 1;
  Index original_length = 0;   // original_max_position_embeddings, for llama3 and yarn
  double low_freq_factor = 1;  // these two are llama3's
  double high_freq_factor = 4;
  double beta_fast = 32;  // and the rest yarn's
  double beta_slow = 1;
  bool truncate = true;
  double attention_factor = 1;

  Index width(Index head_dim) const { return static_cast<Index>(static_cast<double>(head_dim) * share); }
  bool operator==(const RotaryConfig&) const = default;
};

struct AttentionConfig {
  Index heads = 32;    // num_attention_heads
  Index kv_heads = 8;  // num_key_value_heads
  Index head_dim = 128;
  AttentionSettings settings;  // model_type and span_attention_*
  bool qkv_bias = false;
  bool output_bias = false;
  bool qk_norm = false;           // an RMS norm on each head's query and key, before rotary
  std::optional<double> scale{};  // of the scores, if it is not 1 / sqrt(head_dim)
  RotaryConfig rotary{};

  bool operator==(const AttentionConfig&) const = default;
};

enum class MoeKind : std::uint8_t {
  nemotron,  // layers/moe.h
  granite,   // layers/stacked_moe.h, which has no latent size, groups or scale
};

struct MoeConfig {
  Index experts = 8;                      // n_routed_experts
  Index top_k = 2;                        // num_experts_per_tok
  Index intermediate_size = 7688;         // moe_intermediate_size
  Index shared_intermediate_size = 7688;  // moe_shared_expert_intermediate_size
  Index latent_size = 0;                  // moe_latent_size; 0 for none
  Index groups = 1;                       // n_group
  Index top_groups = 1;                   // topk_group
  bool normalise = true;                  // norm_topk_prob
  double scale = 1;                       // routed_scaling_factor
  MoeKind kind = MoeKind::nemotron;

  bool operator==(const MoeConfig&) const = default;
};

enum class InitScheme : std::uint8_t {
  nemotron,  // matrices N(0, initializer_range^2), output projections over sqrt(layers); A in -[1, 16]
  fan_in,    // for small models: embeddings N(0, initializer_range^2), other matrices U(+-1/sqrt(fan-in)); A = -1
};

// Each value is the mixer's letter in hybrid_override_pattern.
enum class MixerKind : char { mamba = 'M', attention = '*', mlp = '-', experts = 'E' };

// One residual block: hidden + mixer(norm(hidden)). A layer of Nemotron-H is one of these, and a layer of Llama two.
struct LayerSpec {
  MixerKind kind = MixerKind::mlp;
  Index index = 0;  // of its layer in transformers: the number in its parameters' names, and in attention.layers
  std::string norm = "norm";  // the modules' names within that layer
  std::string mixer = "mixer";
  bool rotary = false;  // for attention

  bool operator==(const LayerSpec&) const = default;
};

// Nemotron-H's layers, a letter each, as in "MM*-".
std::vector<LayerSpec> layers_of_pattern(std::string_view pattern);

// The modules around the layers. The head is lm_head in every family.
struct ModuleNames {
  std::string embedding = "backbone.embeddings";
  std::string layers = "backbone.layers";
  std::string final_norm = "backbone.norm_f";

  bool operator==(const ModuleNames&) const = default;
};

enum class MlpKind : std::uint8_t {
  squared_relu,  // down_proj(max(0, up_proj(x))^2)
  gated,         // down_proj(silu(gate_proj(x)) * up_proj(x))
  fused_gated,   // the same, with gate and up as one matrix, input_linear, and down as output_linear
};

// Constant factors, as Granite has them.
struct Multipliers {
  double embedding = 1;
  double residual = 1;  // of each mixer's output
  double logits_divisor = 1;

  bool operator==(const Multipliers&) const = default;
};

struct ModelConfig {
  std::string family = "nemotron_h";  // the model_type of the dense model
  std::vector<LayerSpec> layers;      // hybrid_override_pattern
  ModuleNames names{};
  Index vocab_size = 131072;
  Index hidden_size = 4096;
  Index intermediate_size = 21504;
  double norm_epsilon = 1e-5;  // layer_norm_epsilon
  MambaConfig mamba;
  AttentionConfig attention;
  MoeConfig moe;
  MlpKind mlp_kind = MlpKind::squared_relu;
  bool mlp_bias = false;
  bool tied_embeddings = false;  // the head's weight is the embedding
  Multipliers multipliers{};
  std::optional<Index> padding_token{};  // looking it up gives the embedding no gradient

  InitScheme init_scheme = InitScheme::nemotron;
  double initializer_range = 0.02;
  bool rescale_prenorm_residual = true;

  std::vector<Index> end_tokens{2};  // eos_token_id: training appends the first, generation stops at any

  // A letter for each of `layers`.
  std::string pattern() const;
  Index count(MixerKind kind) const;
  bool has(MixerKind kind) const { return count(kind) > 0; }
  bool has_mamba() const { return has(MixerKind::mamba); }
  bool has_rotary() const;
  // The LayerSpec::index of each attention layer, in ascending order.
  std::vector<Index> attention_layers() const;
  // What the names of a layer's parameters start with, such as "model.layers.3.".
  std::string prefix_of(const LayerSpec& layer) const;

  // Throws an InputError that names the key of a size that cannot work.
  void validate() const;
  bool operator==(const ModelConfig&) const = default;
};

}  // namespace spantrain::inline layers
