#include "checkpoints/config_json.h"

#include <algorithm>
#include <set>

#include "checkpoints/families/config_entry.h"
#include "checkpoints/families/family.h"
#include "checkpoints/json_object.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {
namespace {

using nlohmann::json;

constexpr const char* kQuantisation = "quantization_config";

// Of every family: those that are read here, and then some that do not change the maths.
constexpr const char* kCommonKeys[] = {"model_type",   "eos_token_id",  "init_scheme",
                                       kQuantisation,  "architectures", "auto_map",
                                       "bos_token_id", "dtype",         "max_position_embeddings",
                                       "pad_token_id", "torch_dtype",   "transformers_version",
                                       "use_cache"};

// Sets the family and the kind of attention.
void read_model_type(const json& object, ModelConfig& config) {
  const ConfigEntry entry = find_entry(object, "model_type");
  if (!entry) return;
  const std::string type = entry.value().is_string() ? entry.value().get<std::string>() : "";
  const Family* family = find_family(type == kAuthorsType ? config.family : type);
  if (family == nullptr) {
    std::vector<std::string> known;
    for (const Family& other : families()) known.push_back(other.model_type);
    return entry.expect(false, fmt::format("one of the supported families: {}", join(known, ", ")));
  }
  config.family = family->model_type;
  if (type != family->model_type) config.attention.settings.kind = AttentionKind::superlinear;
}

// ModelConfig::validate() names Nemotron-H's keys. Other families have these in their place.
constexpr std::pair<const char*, const char*> kOtherKeyNames[] = {
    {"layer_norm_epsilon", "rms_norm_eps"},
    {"mamba_num_heads", "mamba_n_heads"},
    {"mamba_head_dim", "mamba_d_head"},
    {"ssm_state_size", "mamba_d_state"},
    {"n_groups", "mamba_n_groups"},
    {"chunk_size", "mamba_chunk_size"},
    {"conv_kernel", "mamba_d_conv"},
    {"n_routed_experts", "num_local_experts"},
    {"moe_intermediate_size", "intermediate_size"},
    {"moe_shared_expert_intermediate_size", "shared_intermediate_size"}};

void validate_by_own_keys(const ModelConfig& config) {
  try {
    config.validate();
  } catch (const InputError& error) {
    std::string message = error.what();
    const std::vector<std::string>& keys = family_of(config).keys;
    for (const auto& [nemotron, other] : kOtherKeyNames) {
      if (std::ranges::count(keys, nemotron) == 0) message = replace_all(message, nemotron, other);
    }
    throw InputError("{}", message);
  }
}

ModelConfig read_config(const json& object) {
  ModelConfig config;
  read_model_type(object, config);
  require(!find_entry(object, kQuantisation),
          "it has a {}: quantised weights are not supported; use the model's BF16 release", kQuantisation);
  family_of(config).read(object, config);
  read_attention_keys(object, config.attention.settings);
  if (const ConfigEntry entry = find_entry(object, "eos_token_id")) {
    entry.expect(!entry.value().empty(), "a token or a list of tokens");
    entry.read(config.end_tokens);
  }
  if (const ConfigEntry entry = find_entry(object, "init_scheme")) {
    entry.expect(entry.value() == "nemotron" || entry.value() == "fan_in", "nemotron or fan_in");
    config.init_scheme = entry.value() == "fan_in" ? InitScheme::fan_in : InitScheme::nemotron;
  }
  validate_by_own_keys(config);
  return config;
}

// Whether a source's keys give this model, apart from what training may change.
bool describes(const json& source, const ModelConfig& config) {
  if (source.empty()) return false;
  ModelConfig described = read_config(source);
  described.attention.settings = config.attention.settings;
  described.end_tokens = config.end_tokens;
  return described == config;
}

void write_model_type(const ModelConfig& config, json& object) {
  const AttentionSettings& attention = config.attention.settings;
  if (object.value("model_type", json()) == kAuthorsType && authors_can_compute(attention)) return;
  const Family& family = family_of(config);
  const bool dense = attention.kind == AttentionKind::dense;
  object["model_type"] = dense ? family.model_type : family.superlinear_type();
  object["architectures"] =
      json::array({fmt::format("{}{}ForCausalLM", family.class_name, dense ? "" : "Superlinear")});
}

}  // namespace

ModelConfig parse_config(std::string_view text, std::string_view where) {
  const json object = parse_json_object(text, where);
  try {
    return read_config(object);
  } catch (const InputError& error) {
    throw InputError("{}: {}", where, error.what());
  }
}

ModelConfig parse_published_config(std::string_view text, std::string_view where) {
  json object = parse_json_object(text, where);
  try {
    ModelConfig typed;
    read_model_type(object, typed);
    for (const std::string& key : family_of(typed).ignored_in_folders) object.erase(key);
    return read_config(object);
  } catch (const InputError& error) {
    throw InputError("{}: {}", where, error.what());
  }
}

std::string format_config(const ModelConfig& config, std::string_view source_json) {
  json object = source_json.empty() ? json::object() : parse_json_object(source_json, "the model's config.json");
  const Family& family = family_of(config);
  if (family.respells || !describes(object, config)) family.write(config, object);
  write_model_type(config, object);
  write_attention_keys(config.attention.settings, object);
  object["eos_token_id"] = config.end_tokens.size() == 1 ? json(config.end_tokens[0]) : json(config.end_tokens);
  object.erase("init_scheme");
  if (config.init_scheme == InitScheme::fan_in) object["init_scheme"] = "fan_in";
  object.erase("auto_map");  // It is valid only beside the code that it points to.
  return object.dump(2) + "\n";
}

std::vector<std::string> config_keys(std::string_view model_type) {
  std::set<std::string> keys(std::begin(kCommonKeys), std::end(kCommonKeys));
  for (const std::string& key : attention_keys()) keys.insert(key);
  const Family* named = find_family(model_type);
  for (const Family& family : families()) {
    if (named == nullptr || named == &family) keys.insert(family.keys.begin(), family.keys.end());
  }
  return {keys.begin(), keys.end()};
}

}  // namespace spantrain::inline checkpoints
