// Nemotron-H and Nemotron 3: each layer is one residual block, of Mamba-2, attention without rotary, an MLP or experts.
#include "checkpoints/families/config_entry.h"
#include "checkpoints/families/family.h"
#include "checkpoints/families/mamba_keys.h"
#include "checkpoints/tensor_names.h"

namespace spantrain::inline checkpoints {
namespace {

using nlohmann::json;

template <class Config, class Visit>
void visit_nemotron_fields(Config& config, const Visit& visit) {
  visit(config.vocab_size, "vocab_size");
  visit(config.hidden_size, "hidden_size");
  visit(config.intermediate_size, "intermediate_size");
  visit(config.norm_epsilon, "layer_norm_epsilon");
  visit(config.initializer_range, "initializer_range");
  visit(config.rescale_prenorm_residual, "rescale_prenorm_residual");
  visit(config.attention.heads, "num_attention_heads");
  visit(config.attention.kv_heads, "num_key_value_heads");
  visit(config.attention.head_dim, "head_dim", "attention_head_dim");
  visit(config.mamba.heads, "mamba_num_heads");
  visit(config.mamba.head_dim, "mamba_head_dim");
  visit(config.mamba.state_size, "ssm_state_size");
  visit(config.mamba.groups, "n_groups", "mamba_n_groups");
  visit(config.mamba.conv_kernel, "conv_kernel", "mamba_d_conv");
  visit(config.mamba.chunk_size, "chunk_size", "mamba_chunk_size");
  visit(config.mamba.conv_bias, "use_conv_bias", "mamba_conv_bias");
  visit(config.mamba.time_step_min, "time_step_min", "mamba_dt_min");
  visit(config.mamba.time_step_max, "time_step_max", "mamba_dt_max");
  visit(config.mamba.time_step_floor, "time_step_floor", "mamba_dt_init_floor");
}

template <class Moe, class Visit>
void visit_moe_fields(Moe& moe, const Visit& visit) {
  visit(moe.experts, "n_routed_experts", "num_local_experts");
  visit(moe.top_k, "num_experts_per_tok");
  visit(moe.intermediate_size, "moe_intermediate_size");
  visit(moe.shared_intermediate_size, "moe_shared_expert_intermediate_size");
  visit(moe.latent_size, "moe_latent_size");
  visit(moe.groups, "n_group");
  visit(moe.top_groups, "topk_group");
  visit(moe.normalise, "norm_topk_prob");
  visit(moe.scale, "routed_scaling_factor");
}

// The keys of fields that take more than a plain value.
constexpr const char* kOtherKeys[] = {"hybrid_override_pattern", "layers_block_type", "layer_types",
                                      "num_hidden_layers",       "time_step_limit",   "mamba_dt_limit"};

// Published keys that do not change the maths of the layers that we have.
constexpr const char* kIdleKeys[] = {"expand",
                                     "mamba_expand",
                                     "mamba_num_groups",
                                     "mamba_proj_bias",
                                     "mamba_ssm_cache_dtype",
                                     "mamba_state_dim",
                                     "moe_shared_expert_overlap",
                                     "mtp_hybrid_override_pattern",
                                     "mtp_layers_block_type",
                                     "n_shared_experts",
                                     "norm_eps",
                                     "num_logits_to_keep",
                                     "num_nextn_predict_layers",
                                     "output_router_logits",
                                     "partial_rotary_factor",
                                     "residual_in_fp32",
                                     "rms_norm_eps",
                                     "rope_theta",
                                     "time_step_rank",
                                     "use_mamba_kernels"};

// A setting that changes the maths, and the one value of it that we compute.
struct FixedSetting {
  const char* key;
  const char* value;  // JSON
  const char* feature;
  bool written;
};
constexpr FixedSetting kFixedSettings[] = {
    {"attention_bias", "false", "biases in attention", true},
    {"mlp_bias", "false", "biases in the MLP", true},
    {"use_bias", "false", "biases in Mamba's projections", true},
    {"tie_word_embeddings", "false", "tied embeddings", true},
    {"mamba_hidden_act", R"("silu")", "other activations", true},
    {"mlp_hidden_act", R"("relu2")", "other activations", true},
    {"attention_dropout", "0", "dropout layers", false},
    {"hidden_dropout", "0", "dropout layers", false},
    {"sliding_window", "null", "sliding windows in dense attention", false},
};

char layer_letter(const ConfigEntry& entry) {
  const json& name = entry.value();
  if (name == "mamba" || name == "linear_attention") return 'M';
  if (name == "attention" || name == "full_attention") return '*';
  entry.expect(name == "mlp" || name == "moe", "mamba, attention, mlp or moe");
  return name == "mlp" ? '-' : 'E';
}

std::string read_pattern(const json& object) {
  std::string pattern;
  if (const ConfigEntry list = find_entry(object, "layers_block_type", "layer_types")) {
    list.expect(list.value().is_array(), "a list");
    for (const json& name : list.value()) pattern += layer_letter(list.item(name));
    return pattern;
  }
  const ConfigEntry letters = find_entry(object, "hybrid_override_pattern");
  require(static_cast<bool>(letters), "hybrid_override_pattern is missing; it lists the layers, as in \"MM*-\"");
  letters.expect(letters.value().is_string(), "text, such as \"MM*-\"");
  pattern = letters.value().get<std::string>();
  if (const ConfigEntry count = find_entry(object, "num_hidden_layers")) {
    count.expect(count.value() == pattern.size(), "the length of hybrid_override_pattern");
  }
  return pattern;
}

void read_nemotron_h(const json& object, ModelConfig& config) {
  for (const FixedSetting& setting : kFixedSettings)
    expect_setting(object, setting.key, setting.value, setting.feature);
  config.layers = layers_of_pattern(read_pattern(object));
  visit_nemotron_fields(config, FieldReader{object});
  if (config.has(MixerKind::experts)) visit_moe_fields(config.moe, FieldReader{object});
  if (object.contains("num_key_value_heads") && object["num_key_value_heads"].is_null()) {
    config.attention.kv_heads = config.attention.heads;
  }
  read_time_step_limit(find_entry(object, "time_step_limit", "mamba_dt_limit"), config.mamba);
}

// Every spelling of every field.
std::vector<std::string> nemotron_field_keys(bool with_experts) {
  std::vector<std::string> keys(std::begin(kOtherKeys), std::end(kOtherKeys));
  const ModelConfig config;
  visit_nemotron_fields(config, FieldLister{keys});
  if (with_experts) visit_moe_fields(config.moe, FieldLister{keys});
  return keys;
}

void write_nemotron_h(const ModelConfig& config, json& object) {
  const bool has_experts = config.has(MixerKind::experts);
  for (const std::string& key : nemotron_field_keys(has_experts)) object.erase(key);
  visit_nemotron_fields(config, FieldWriter{object});
  if (has_experts) {
    visit_moe_fields(config.moe, FieldWriter{object});
    if (config.moe.latent_size == 0) object["moe_latent_size"] = nullptr;
  }
  for (const FixedSetting& setting : kFixedSettings) {
    if (setting.written) object[setting.key] = json::parse(setting.value);
  }
  object["hybrid_override_pattern"] = config.pattern();
  object["num_hidden_layers"] = config.layers.size();
  write_time_step_limit(config.mamba, object);
}

std::string published_name(std::string name) {
  constexpr std::string_view kInMemory = "model.";
  if (name.starts_with(kInMemory)) name.replace(0, kInMemory.size(), "backbone.");
  return name == "backbone.embedding.weight" ? "backbone.embeddings.weight" : name;
}

bool is_stack_of_experts(const StoredTensor& tensor) {
  return !is_passthrough(tensor.name) && tensor.shape.size() == 3 && element_count(tensor.shape) > 0 &&
         (tensor.name.ends_with(".experts.up_proj") || tensor.name.ends_with(".experts.down_proj"));
}

void unstack(const StoredTensor& stack, const MappedElements& elements, std::vector<StoredTensor>& experts) {
  const std::size_t dot = stack.name.rfind('.');
  const std::size_t size = elements.bytes.size() / stack.shape[0];
  for (Index expert = 0; expert < stack.shape[0]; ++expert) {
    experts.push_back(mapped_tensor(
        fmt::format("{}.{}{}.weight", stack.name.substr(0, dot), expert, stack.name.substr(dot)),
        {stack.shape[1], stack.shape[2]}, {elements.file, elements.bytes.substr(expert * size, size), elements.dtype}));
  }
}

// Undoes what transformers does in memory, and sometimes saves: its own prefix, the embedding's name in the singular,
// and all experts of a layer stacked into one tensor.
std::vector<StoredTensor> nemotron_tensors(const ModelConfig& /*config*/, std::vector<StoredTensor> tensors) {
  std::vector<StoredTensor> result;
  for (StoredTensor& tensor : tensors) {
    tensor.name = published_name(tensor.name);
    if (tensor.mapped && is_stack_of_experts(tensor)) {
      unstack(tensor, *tensor.mapped, result);
    } else {
      result.push_back(std::move(tensor));
    }
  }
  return result;
}

}  // namespace

Family nemotron_h_family() {
  std::vector<std::string> keys = nemotron_field_keys(true);
  for (const FixedSetting& setting : kFixedSettings) keys.emplace_back(setting.key);
  keys.insert(keys.end(), std::begin(kIdleKeys), std::end(kIdleKeys));
  return {"nemotron_h",
          "NemotronH",
          read_nemotron_h,
          write_nemotron_h,
          keys,
          nemotron_tensors,
          true,
          {"attention_bias", "hidden_dropout", "num_hidden_layers", "sliding_window", "tie_word_embeddings"}};
}

}  // namespace spantrain::inline checkpoints
