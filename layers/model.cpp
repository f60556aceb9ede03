// The model's layers and their parameters.
#include "layers/model.h"

#include <algorithm>

#include "layers/attention_settings.h"
#include "layers/initialisers.h"

namespace spantrain::inline layers {
namespace {

ModelConfig validated(ModelConfig config) {
  config.validate();
  return config;
}

// A misspelt pattern would silently train too much or too little.
void check_tuning(const Tuning& tuning, std::span<ParameterGroup* const> groups) {
  require(tuning.precision == DType::fp32 || tuning.precision == DType::bf16, "precision is {}; expected fp32 or bf16",
          name_of(tuning.precision));
  const auto require_matches = [&](const char* key, std::span<const std::string> patterns, bool adapted) {
    for (const std::string& pattern : patterns) {
      const auto matches = [&](const Parameter& p) {
        // A target names the weight that an adapter is beside.
        const std::string name = adapted ? p.name.substr(0, p.name.rfind("lora_")) + "weight" : p.name;
        return (p.role == ParameterRole::adapter) == adapted &&
               (adapted ? target_matches : name_matches)(pattern, name);
      };
      const auto holds = [&](ParameterGroup* group) { return std::ranges::any_of(group->parameters(), matches); };
      require(std::ranges::any_of(groups, holds), "{}: '{}' matches no {}; `spantrain inspect MODEL` lists the names",
              key, pattern, adapted ? "linear layer that can take an adapter" : "parameter");
    }
  };
  require_matches("freeze", tuning.frozen, false);
  if (tuning.lora.rank == 0) return;
  require_matches("lora.targets", tuning.lora.targets, true);
  require_matches("lora.also_train", tuning.lora.also_train, false);
}

}  // namespace

Model::Model(ModelConfig config, Device device, Tuning tuning, const ParallelConfig& parallel)
    : config_(validated(std::move(config))),
      device_(device),
      parallel_(parallel),
      input_("", tuning),
      output_("", tuning),
      embeddings_(input_.add(config_.names.embedding + ".weight", {config_.vocab_size, config_.hidden_size},
                             normal(config_.initializer_range), ParameterRole::matrix)),
      final_norm_(output_.add(config_.names.final_norm + ".weight", {config_.hidden_size}, constant(1))),
      head_(config_.tied_embeddings ? Linear(output_.tie(embeddings_))
                                    : Linear(output_, config_, "lm_head", config_.vocab_size, config_.hidden_size)) {
  groups_.push_back(&input_);
  for (Index i = 0; i < std::ssize(config_.layers); ++i)
    groups_.push_back(&layers_.emplace_back(std::make_unique<Layer>(config_, tuning, i))->parameters());
  groups_.push_back(&output_);
  check_tuning(tuning, groups());
  for (ParameterGroup* group : groups()) group->allocate(device, parallel);
  if (config_.has_rotary()) rotary_.emplace(config_.attention.rotary, config_.attention.head_dim, device);
}

Model::~Model() = default;

void Model::initialise(std::uint64_t seed) {
  for (const Parameter* parameter : parameters()) parameter->initialise(seed);
}

void Model::set_attention(const AttentionSettings& settings, std::uint64_t seed) {
  check_attention(settings, config_);
  check_same_search(config_.attention.settings, settings);
  for (const auto& layer : layers_) layer->mixer().set_attention(settings, seed);
  config_.attention.settings = settings;
}

std::vector<Parameter*> Model::parameters() {
  std::vector<Parameter*> all;
  for (ParameterGroup* group : groups()) {
    for (Parameter& parameter : group->parameters()) {
      if (parameter.present) all.push_back(&parameter);
    }
  }
  return all;
}

void Model::allocate_gradients() {
  for (ParameterGroup* group : groups()) group->allocate_gradients();
}

}  // namespace spantrain::inline layers
