// A model family: how its config.json becomes a list of layers, and what its tensors are called. Each family is one
// file of this folder, and docs/families.md says how to add one.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "checkpoints/stored_tensor.h"
#include "layers/config.h"

namespace spantrain::inline checkpoints {

struct Family {
  std::string model_type;  // of a dense model
  std::string class_name;  // what its classes in transformers start with, such as "Llama"
  // Fills in all but what checkpoints/config_json.cpp reads for every family: the attention settings, the end tokens
  // and the scheme of initialisation. An absent key has its default in transformers.
  void (*read)(const nlohmann::json& object, ModelConfig& config);
  // The inverse of read(). It overwrites keys that `object` already has.
  void (*write)(const ModelConfig& config, nlohmann::json& object);
  // The keys that read() looks at, and those of published files that have no effect.
  std::vector<std::string> keys;
  // From the tensors of a folder to the model's parameters, under the names that the family publishes.
  std::vector<StoredTensor> (*published_tensors)(const ModelConfig& config, std::vector<StoredTensor> tensors);
  // Whether an export rewrites the source's keys too, since they may be in a spelling that few readers know.
  bool respells = false;
  // Keys that read() refuses some values of, although transformers ignores them. A recipe is refused for such a value,
  // which would have no effect, but a published folder may contain any.
  std::vector<std::string> ignored_in_folders{};

  std::string superlinear_type() const { return model_type + "_superlinear"; }
};

std::span<const Family> families();

// Finds a family by its dense or its Superlinear model_type. Null if there is none.
const Family* find_family(std::string_view model_type);
const Family& family_of(const ModelConfig& config);

Family nemotron_h_family();
Family llama_family();
Family smollm3_family();
Family qwen2_family();
Family qwen3_family();
Family granitemoehybrid_family();
Family bamba_family();

}  // namespace spantrain::inline checkpoints
