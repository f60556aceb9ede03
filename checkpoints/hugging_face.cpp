// Import. hugging_face_export.cpp has the other direction.
#include "checkpoints/hugging_face.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "checkpoints/config_json.h"
#include "checkpoints/json_object.h"
#include "checkpoints/safetensors.h"
#include "checkpoints/source_files.h"
#include "checkpoints/tensor_names.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

json companion(const StoredModel& model, const char* name) {
  const auto file = model.extras.files.find(name);
  if (file == model.extras.files.end()) return json::object();
  return parse_json_object(file->second, (model.path / name).string());
}

// A chat model may end its turn with a token that only its generation config lists, or only its tokenizer config.
void add_end_tokens(StoredModel& model) {
  ModelConfig& config = model.config;
  const auto add = [&](Index token) {
    if (std::ranges::count(config.end_tokens, token) == 0) config.end_tokens.push_back(token);
  };
  for (const json& item : companion(model, kGenerationConfigFile).value("eos_token_id", json())) {
    const Index token = as_count(item).value_or(config.vocab_size);
    require(token < config.vocab_size, "{}: eos_token_id {:.40} is not a token of the model",
            (model.path / kGenerationConfigFile).string(), item.dump());
    add(token);
  }
  json text = companion(model, kTokenizerConfigFile).value("eos_token", json());
  if (text.is_object()) text = text.value("content", json());
  if (!text.is_string()) return;
  for (const auto& [token, content] : added_tokens(model.extras.tokenizer)) {
    if (text == content && token < config.vocab_size) add(token);
  }
}

}  // namespace

StoredModel read_hugging_face_config(const fs::path& folder) {
  require(!is_there(folder / "hf_quant_config.json"),
          "{} has an hf_quant_config.json: quantised weights are not supported; use the model's BF16 release",
          folder.string());
  StoredModel model;
  model.path = folder;
  model.extras = read_source_files(folder);
  model.config = parse_config(model.extras.source_config, (folder / kConfigFile).string());
  add_end_tokens(model);
  return model;
}

bool holds_weights(const fs::path& folder) { return is_there(folder / kWeightsFile) || is_there(folder / kShardIndex); }

std::vector<StoredTensor> read_hugging_face_weights(const fs::path& folder) {
  require(holds_weights(folder), "{} has no weights: there is neither {} nor {}", folder.string(), kWeightsFile,
          kShardIndex);
  return with_published_names(is_there(folder / kWeightsFile) ? read_safetensors(folder / kWeightsFile)
                                                              : read_sharded_safetensors(folder / kShardIndex));
}

StoredModel read_hugging_face(const fs::path& folder) {
  StoredModel model = read_hugging_face_config(folder);
  for (StoredTensor& tensor : read_hugging_face_weights(folder)) {
    (is_passenger(tensor.name) ? model.extras.passengers : model.weights).push_back(std::move(tensor));
  }
  if (parse_json_object(model.extras.source_config, kConfigFile).value("model_type", json()) == kAuthorsType) {
    adopt_search_queries(model);
  }
  for (const auto* tensors : {&model.weights, &model.extras.passengers}) {
    for (const StoredTensor& tensor : *tensors) {
      require(model.extras.dtypes.emplace(tensor.name, tensor.dtype).second, "{} holds the tensor {} twice",
              folder.string(), tensor.name);
    }
  }
  check_weights(model);
  return model;
}

}  // namespace spantrain
