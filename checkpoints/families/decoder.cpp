#include "checkpoints/families/decoder.h"

#include <algorithm>

namespace spantrain::inline checkpoints {
namespace {

using nlohmann::json;

constexpr Index kMostDecoderLayers = 2048;
constexpr const char* kHeadWeight = "lm_head.weight";

template <class Config, class Visit>
void visit_decoder_fields(Config& config, const Visit& visit) {
  visit(config.vocab_size, "vocab_size");
  visit(config.hidden_size, "hidden_size");
  visit(config.intermediate_size, "intermediate_size");
  visit(config.norm_epsilon, "rms_norm_eps");
  visit(config.initializer_range, "initializer_range");
  visit(config.tied_embeddings, "tie_word_embeddings");
  visit(config.attention.heads, "num_attention_heads");
  visit(config.attention.kv_heads, "num_key_value_heads");
  visit(config.attention.head_dim, "head_dim");
}

void refuse_what_decoders_lack(const json& object) {
  if (const ConfigEntry entry = find_entry(object, "hidden_act"))
    entry.expect(entry.value() == "silu" || entry.value() == "swish", "\"silu\": other activations are not supported");
  expect_setting(object, "attention_dropout", "0", "dropout layers");
  expect_setting(object, "is_causal", "true", "models that attend to later tokens");
  if (const ConfigEntry entry = find_entry(object, "per_layer_config"))
    entry.expect(entry.value().empty(), "empty: layers with settings of their own are not supported");
}

// transformers makes it the embedding's padding_idx, which counts from the end if it is negative.
std::optional<Index> read_padding_token(const json& object, const DecoderDefaults& defaults, Index vocabulary) {
  Index token = 0;
  if (const ConfigEntry entry = find_entry(object, "pad_token_id")) {
    entry.expect(entry.value().is_number_integer(), "a whole number");
    token = entry.value().get<Index>();
  } else if (defaults.padding_token && !object.contains("pad_token_id")) {  // null overrides the default
    token = *defaults.padding_token;
  } else {
    return std::nullopt;
  }
  if (token >= vocabulary || token < -vocabulary) return std::nullopt;
  return token < 0 ? token + vocabulary : token;
}

std::vector<LayerSpec> read_decoder_layers(const json& object, Index count) {
  FieldReader{object}(count, "num_hidden_layers");
  require(count >= 1 && count <= kMostDecoderLayers, "num_hidden_layers is {}; expected 1 to {}", count,
          kMostDecoderLayers);
  std::vector<LayerSpec> layers;
  for (Index index = 0; index < count; ++index) {
    layers.push_back({MixerKind::attention, index, "input_layernorm", "self_attn", true});
    layers.push_back({MixerKind::mlp, index, "post_attention_layernorm", "mlp"});
  }
  return layers;
}

bool have_same_elements(const StoredTensor& a, const StoredTensor& b) {
  if (a.shape != b.shape) return false;
  const bool comparable = a.mapped && b.mapped && a.mapped->dtype == b.mapped->dtype;
  return comparable ? a.mapped->checksum() == b.mapped->checksum() : a.values() == b.values();
}

// A folder may hold a tied weight under either name, or under both.
void keep_one_tied_weight(const std::string& embedding_name, std::vector<StoredTensor>& tensors) {
  const auto head = std::ranges::find(tensors, kHeadWeight, &StoredTensor::name);
  const auto embedding = std::ranges::find(tensors, embedding_name, &StoredTensor::name);
  if (head == tensors.end()) return;
  if (embedding == tensors.end()) {
    head->name = embedding_name;
    return;
  }
  require(have_same_elements(*head, *embedding),
          "tie_word_embeddings is true, but {} differs from {}; set it to false in config.json to use both",
          kHeadWeight, embedding_name);
  tensors.erase(head);
}

}  // namespace

void read_decoder(const json& object, const DecoderDefaults& defaults, ModelConfig& config) {
  refuse_what_decoders_lack(object);
  config.layers = read_decoder_layers(object, defaults.layers);
  config.names = {"model.embed_tokens", "model.layers", "model.norm"};
  config.mlp_kind = MlpKind::gated;
  config.rescale_prenorm_residual = false;
  config.vocab_size = defaults.vocab_size;
  config.hidden_size = defaults.hidden_size;
  config.intermediate_size = defaults.intermediate_size;
  config.norm_epsilon = defaults.norm_epsilon;
  config.tied_embeddings = defaults.tied_embeddings;
  AttentionConfig& attention = config.attention;
  attention.heads = defaults.heads;
  attention.kv_heads = object.contains("num_key_value_heads") ? 0 : defaults.kv_heads;
  attention.head_dim = defaults.head_dim;
  visit_decoder_fields(config, FieldReader{object});
  if (attention.kv_heads == 0) attention.kv_heads = attention.heads;
  if (attention.head_dim == 0) attention.head_dim = config.hidden_size / std::max<Index>(attention.heads, 1);
  config.padding_token = read_padding_token(object, defaults, config.vocab_size);
}

void write_decoder(const ModelConfig& config, json& object) {
  visit_decoder_fields(config, FieldWriter{object});
  object["num_hidden_layers"] = config.layers.size() / 2;
  object["hidden_act"] = "silu";
  object["pad_token_id"] = config.padding_token ? json(*config.padding_token) : json();
}

std::vector<std::string> decoder_keys(std::initializer_list<const char*> own) {
  std::vector<std::string> keys = {
      "attention_dropout",     "hidden_act",      "num_hidden_layers", "original_max_position_embeddings",
      "partial_rotary_factor", "rope_parameters", "rope_scaling",      "rope_theta"};
  const ModelConfig config;
  visit_decoder_fields(config, FieldLister{keys});
  keys.insert(keys.end(), own.begin(), own.end());
  return keys;
}

void read_attention_bias(const json& object, AttentionConfig& attention) {
  FieldReader{object}(attention.qkv_bias, "attention_bias");
  attention.output_bias = attention.qkv_bias;
}

void refuse_sliding_window(const json& object, bool may_slide) {
  if (const ConfigEntry types = find_entry(object, "layer_types")) {
    for (const json& type : types.value())
      types.item(type).expect(type == "full_attention", "\"full_attention\": sliding windows are not supported");
  } else if (may_slide && !(object.contains("sliding_window") && object["sliding_window"].is_null())) {
    expect_setting(object, "use_sliding_window", "false", "sliding windows in dense attention");
  }
}

std::vector<StoredTensor> decoder_tensors(const ModelConfig& config, std::vector<StoredTensor> tensors) {
  std::erase_if(tensors, [](const StoredTensor& tensor) { return tensor.name.ends_with("rotary_emb.inv_freq"); });
  const bool is_headless =
      std::ranges::any_of(tensors, [](const StoredTensor& tensor) { return tensor.name == "embed_tokens.weight"; });
  for (StoredTensor& tensor : tensors) {
    if (is_headless && tensor.name != kHeadWeight) tensor.name.insert(0, "model.");
  }
  if (config.tied_embeddings) keep_one_tied_weight(config.names.embedding + ".weight", tensors);
  return tensors;
}

}  // namespace spantrain::inline checkpoints
