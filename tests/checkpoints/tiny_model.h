// A small model with every kind of layer, and ways to compare stored ones.
#pragma once

#include <map>
#include <memory>

#include "checkpoints/stored_model.h"
#include "layers/model.h"

namespace spantrain::testing {

inline ModelConfig tiny_config(AttentionKind kind, Index vocab_size = 24) {
  ModelConfig config;
  config.layers = layers_of_pattern("M*-");
  config.vocab_size = vocab_size;
  config.hidden_size = 16;
  config.intermediate_size = 16;
  config.mamba.heads = 2;
  config.mamba.head_dim = 8;
  config.mamba.state_size = 8;
  config.mamba.groups = 1;
  config.attention = {.heads = 2, .kv_heads = 1, .head_dim = 8, .settings = {kind, {}}};
  if (kind == AttentionKind::superlinear) config.attention.settings.spans.window = 8;
  config.init_scheme = InitScheme::fan_in;
  config.initializer_range = 0.5;
  return config;
}

inline ModelConfig tiny_moe_config(AttentionKind kind) {
  ModelConfig config = tiny_config(kind);
  config.layers = layers_of_pattern("M*-E");
  config.moe.experts = 4;
  config.moe.intermediate_size = 8;
  config.moe.shared_intermediate_size = 12;
  return config;
}

inline std::unique_ptr<Model> tiny_model(const ModelConfig& config) {
  auto model = std::make_unique<Model>(config, Device::cpu);
  model->initialise(7);
  return model;
}

inline std::map<std::string, std::vector<float>> values_by_name(const std::vector<StoredTensor>& tensors) {
  std::map<std::string, std::vector<float>> values;
  for (const StoredTensor& tensor : tensors) values[tensor.name] = tensor.values();
  return values;
}

}  // namespace spantrain::testing
