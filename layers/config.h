// What config.json says about a model. Comments give a field's key there, where it differs.
#pragma once

#include <cstdint>
#include <limits>
#include <string>
#include <vector>

#include "kernels/span_search/geometry.h"

namespace spantrain {

struct MambaConfig {
  Index heads = 128;       // mamba_num_heads
  Index head_dim = 64;     // mamba_head_dim
  Index state_size = 128;  // ssm_state_size
  Index groups = 8;        // n_groups
  Index conv_kernel = 4;
  Index chunk_size = 128;  // kept for export: it only changes rounding, and the scan picks its own
  bool conv_bias = true;   // use_conv_bias
  double time_step_min = 0.001;
  double time_step_max = 0.1;
  double time_step_floor = 1e-4;
  double time_step_limit_low = 0;  // time_step_limit
  double time_step_limit_high = std::numeric_limits<double>::infinity();

  bool operator==(const MambaConfig&) const = default;
};

enum class AttentionKind : std::uint8_t { dense, superlinear };

// Where a rotary model's query stands when it reads a span or the sinks: at its own position, or at most one window
// after their last key.
enum class Positions : std::uint8_t { absolute, shifted };

// What a search compares its query with: an anchor's attention key, or a summary of the tokens before the anchor.
enum class SearchKey : std::uint8_t { key, pooled };

// The one search that all layers and heads share under SearchKey::pooled.
struct PooledSearchSettings {
  Index width = 512;        // span_attention_search_width
  Index layer = 0;          // span_attention_search_layer: the attention layer whose normalised input it projects
  Index query_window = 32;  // span_attention_search_query_window: the tokens that a search query is pooled over

  bool operator==(const PooledSearchSettings&) const = default;
};

// How attention looks at its keys. Unlike the sizes, this may change between steps.
struct AttentionSettings {
  AttentionKind kind = AttentionKind::dense;
  SpanSettings spans;
  Positions positions = Positions::absolute;  // span_attention_positions
  SearchKey search_key = SearchKey::key;      // span_attention_search_key
  PooledSearchSettings pooled{};
  std::vector<Index> layers{};  // span_attention_layers: those that search, rising; empty for all

  // How many search queries an attention layer has in use.
  Index search_levels() const { return kind == AttentionKind::superlinear ? spans.search_steps - 1 : 0; }
  // Whether there are spans to choose: not in dense attention, nor with the window alone.
  bool has_router() const { return kind == AttentionKind::superlinear && spans.top_k > 0; }
  bool operator==(const AttentionSettings&) const = default;
};

struct AttentionConfig {
  Index heads = 32;    // num_attention_heads
  Index kv_heads = 8;  // num_key_value_heads
  Index head_dim = 128;
  AttentionSettings settings;  // model_type and span_attention_*

  bool operator==(const AttentionConfig&) const = default;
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

  bool operator==(const MoeConfig&) const = default;
};

enum class InitScheme : std::uint8_t {
  nemotron,  // matrices N(0, initializer_range^2), output projections over sqrt(layers); A in -[1, 16]
  fan_in,    // for small models: embeddings N(0, initializer_range^2), other matrices U(+-1/sqrt(fan-in)); A = -1
};

struct ModelConfig {
  std::string pattern;  // hybrid_override_pattern: M is Mamba-2, * attention, - MLP, E a mixture of experts
  Index vocab_size = 131072;
  Index hidden_size = 4096;
  Index intermediate_size = 21504;
  double norm_epsilon = 1e-5;  // layer_norm_epsilon
  MambaConfig mamba;
  AttentionConfig attention;
  MoeConfig moe;

  InitScheme init_scheme = InitScheme::nemotron;
  double initializer_range = 0.02;
  bool rescale_prenorm_residual = true;

  std::vector<Index> end_tokens{2};  // eos_token_id: training appends the first, generation stops at any

  // Throws an InputError that names the key of a size that cannot work.
  void validate() const;
  bool operator==(const ModelConfig&) const = default;
};

}  // namespace spantrain
