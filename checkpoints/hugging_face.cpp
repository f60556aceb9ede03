// Import. hugging_face_export.cpp has the other direction.
#include "checkpoints/hugging_face.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/config_json.h"
#include "checkpoints/families/family.h"
#include "checkpoints/hub/hub.h"
#include "checkpoints/json_object.h"
#include "checkpoints/peft.h"
#include "checkpoints/safetensors.h"
#include "checkpoints/source_files.h"
#include "checkpoints/tensor_names.h"
#include "core/json_text.h"
#include "core/paths.h"
#include "core/terminal.h"
#include "core/text.h"
#include "core/wrong_files.h"
#include "kernels/collectives/world.h"

namespace spantrain::inline checkpoints {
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
  std::set<Index> known(config.end_tokens.begin(), config.end_tokens.end());
  const auto add = [&](Index token) {
    if (known.insert(token).second) config.end_tokens.push_back(token);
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

// Nemotron-H's default end token is no guide to another family's, so there it is only the last resort.
void settle_end_tokens(StoredModel& model) {
  const ModelConfig defaults;
  const json named = parse_json_object(model.extras.source_config, kConfigFile).value("eos_token_id", json());
  if (named.is_null() && model.config.family != defaults.family) model.config.end_tokens.clear();
  add_end_tokens(model);
  if (model.config.end_tokens.empty()) model.config.end_tokens = defaults.end_tokens;
}

// The folder of the model that a PEFT adapter names.
fs::path adapted_folder(const fs::path& adapter, HubFiles files) {
  const fs::path base = base_of_peft_adapter(adapter);
  try {
    fs::path folder = resolve_snapshot(local_path(base, files));
    require(!holds_peft_adapter(folder), "it holds an adapter itself; export it first, to merge that one");
    return folder;
  } catch (const InputError& error) {
    throw InputError("{} holds a PEFT adapter for {}: {}", adapter.string(), base.string(), error.what());
  }
}

// Checked on import, because an export would copy a damaged tokenizer.json without parsing it.
void check_tokenizer_is_whole(const StoredModel& model) {
  const fs::path file = model.path / kTokenizerFile;
  if (!is_there(file)) return;
  const std::string_view text = model.extras.tokenizer;
  if (const auto wrong = in_place_of_download(text)) throw InputError("{} is {}", file.string(), *wrong);
  require(trim(text).starts_with('{'), "{} is not a tokenizer: it starts with '{:.60}'; download it again",
          file.string(), trim(text));
  require(!json_is_cut_short(text), "{} is cut short; copy or download it again", file.string());
}

// Limits the number of stacked experts: each becomes a tensor of its own, however few bytes it has.
void check_stacks(const std::vector<StoredTensor>& tensors, const fs::path& folder) {
  constexpr Index kMostMatrices = Index{1} << 20;
  Index matrices = 0;
  for (const StoredTensor& tensor : tensors) {
    if (tensor.shape.size() == 3 && tensor.name.find(".experts.") != std::string::npos) matrices += tensor.shape[0];
    require(matrices <= kMostMatrices, "{} holds more than {} matrices of experts", folder.string(), kMostMatrices);
  }
}

}  // namespace

StoredModel read_hugging_face_config(const fs::path& folder) {
  if (is_hub_name(folder)) return read_hugging_face_config(local_path(folder, HubFiles::settings));
  if (const fs::path snapshot = resolve_snapshot(folder); snapshot != folder) return read_hugging_face_config(snapshot);
  const bool is_lone_adapter = holds_peft_adapter(folder) && !is_there(folder / kConfigFile);
  const fs::path source = is_lone_adapter ? adapted_folder(folder, HubFiles::settings) : folder;
  require(!is_there(source / "hf_quant_config.json"),
          "{} has an hf_quant_config.json: quantised weights are not supported; use the model's BF16 release",
          source.string());
  StoredModel model;
  model.path = folder;
  model.extras = read_source_files(source);
  if (is_lone_adapter) read_tokenizer_files(folder, model.extras);
  model.config = parse_published_config(model.extras.source_config, (source / kConfigFile).string());
  settle_end_tokens(model);
  return model;
}

bool holds_weights(const fs::path& folder) { return is_there(folder / kWeightsFile) || is_there(folder / kShardIndex); }

std::vector<StoredTensor> read_hugging_face_weights(const fs::path& folder, const ModelConfig& config) {
  const bool has_pickles = is_there(folder / "pytorch_model.bin") || is_there(folder / "pytorch_model.bin.index.json");
  require(holds_weights(folder), "{} has no weights: there is neither {} nor {}{}", folder.string(), kWeightsFile,
          kShardIndex, has_pickles ? ". PyTorch's .bin files can run code, and are never read: convert them" : "");
  std::vector<StoredTensor> tensors = is_there(folder / kWeightsFile) ? read_safetensors(folder / kWeightsFile)
                                                                      : read_sharded_safetensors(folder / kShardIndex);
  check_stacks(tensors, folder);
  try {
    return family_of(config).published_tensors(config, std::move(tensors));
  } catch (const InputError& error) {
    throw InputError("{}: {}", folder.string(), error.what());
  }
}

StoredModel read_hugging_face(const fs::path& folder) {
  if (is_hub_name(folder)) {
    const HubSnapshot settings = fetch_from_hub(parse_hub_name(folder), HubFiles::settings);
    read_hugging_face_config(settings.folder);  // refuses a model that we cannot run, before its weights are fetched
    return read_hugging_face(fetch_from_hub(settings.name, HubFiles::model).folder);
  }
  StoredModel model = read_hugging_face_config(folder);
  const bool is_adapted = holds_peft_adapter(model.path);
  const fs::path weights =
      is_adapted && !holds_weights(model.path) ? adapted_folder(model.path, HubFiles::model) : model.path;
  for (StoredTensor& tensor : read_hugging_face_weights(weights, model.config)) {
    (is_passthrough(tensor.name) ? model.extras.passthrough : model.weights).push_back(std::move(tensor));
  }
  check_tokenizer_is_whole(model);
  if (parse_json_object(model.extras.source_config, kConfigFile).value("model_type", json()) == kAuthorsType) {
    adopt_search_queries(model);
  }
  for (const auto* tensors : {&model.weights, &model.extras.passthrough}) {
    for (const StoredTensor& tensor : *tensors) {
      require(model.extras.dtypes.emplace(tensor.name, tensor.dtype).second, "{} holds the tensor {} twice",
              folder.string(), tensor.name);
    }
  }
  if (is_adapted) add_search_of_peft_adapter(model.path, model);
  check_weights(model);
  if (is_adapted) {
    apply_peft_adapter(model.path, model);
    if (world().rank == 0)
      log_line(
          fmt::format("merged the PEFT adapter of {} into the weights of {}", model.path.string(), weights.string()));
  }
  return model;
}

}  // namespace spantrain::inline checkpoints
