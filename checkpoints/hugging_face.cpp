#include "checkpoints/hugging_face.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "checkpoints/config_json.h"
#include "checkpoints/json_object.h"
#include "checkpoints/safetensors.h"
#include "core/files.h"
#include "core/text.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

constexpr const char* kConfig = "config.json";
constexpr const char* kGenerationConfig = "generation_config.json";
constexpr const char* kTokenizer = "tokenizer.json";
constexpr const char* kTokenizerConfig = "tokenizer_config.json";
constexpr const char* kWeights = "model.safetensors";
constexpr const char* kShardIndex = "model.safetensors.index.json";

// A broken link counts as there, so that it is reported and not passed over.
bool is_there(const fs::path& path) { return fs::exists(fs::symlink_status(path)); }

// Chat models end a turn with a token that only their generation config lists.
void add_end_tokens(const std::string& generation_config, const std::string& where, ModelConfig& config) {
  const json listed = parse_json_object(generation_config, where).value("eos_token_id", json());
  for (const json& item : listed) {
    const Index token = as_count(item).value_or(config.vocab_size);
    require(token < config.vocab_size, "{}: eos_token_id {:.40} is not a token of the model", where, item.dump());
    if (std::ranges::count(config.end_tokens, token) == 0) config.end_tokens.push_back(token);
  }
}

// Some versions of transformers save their in-memory prefix, or the embedding's name in the singular.
std::string published_name(std::string name) {
  constexpr std::string_view kInMemory = "model.";
  if (name.starts_with(kInMemory)) name.replace(0, kInMemory.size(), "backbone.");
  return name == "backbone.embedding.weight" ? "backbone.embeddings.weight" : name;
}

std::vector<StoredTensor> read_weights(const fs::path& folder) {
  if (is_there(folder / kWeights)) return read_safetensors(folder / kWeights);
  require(is_there(folder / kShardIndex), "{} has no weights: there is neither {} nor {}", folder.string(), kWeights,
          kShardIndex);
  return read_sharded_safetensors(folder / kShardIndex);
}

std::vector<StoredTensor> exported_weights(const StoredModel& model, std::optional<DType> dtype) {
  std::vector<StoredTensor> weights = model.weights;
  if (model.config.attention.settings.kind == AttentionKind::dense) {
    std::erase_if(weights, [](const StoredTensor& tensor) { return tensor.name.ends_with(".search_proj.weight"); });
  }
  for (StoredTensor& tensor : weights) tensor.dtype = dtype.value_or(tensor.dtype);
  return weights;
}

// PyTorch's name of the type that most elements have.
const char* main_dtype(const std::vector<StoredTensor>& weights) {
  std::map<DType, Index> elements{{DType::fp32, 0}};
  for (const StoredTensor& tensor : weights) elements[tensor.dtype] += element_count(tensor.shape);
  const DType most = std::ranges::max_element(elements, {}, [](const auto& pair) { return pair.second; })->first;
  return most == DType::fp32 ? "float32" : most == DType::bf16 ? "bfloat16" : "float16";
}

json exported_config(const StoredModel& model, const char* dtype) {
  json config = json::parse(format_config(model.config, model.extras.source_config));
  config["eos_token_id"] = model.config.end_tokens.front();  // The generation config lists them all.
  config["torch_dtype"] = dtype;
  if (config.contains("dtype")) config["dtype"] = dtype;
  config.emplace("bos_token_id", 1);
  config.emplace("pad_token_id", 0);
  config.emplace("max_position_embeddings", 1 << 20);  // No part of the maths, but generation warns beyond it.
  return config;
}

// The one that the model came with, if any, with every end token.
json generation_config(const StoredModel& model, const json& config) {
  const auto source = model.extras.files.find(kGenerationConfig);
  json result = source != model.extras.files.end()
                    ? parse_json_object(source->second, kGenerationConfig)
                    : json{{"bos_token_id", config["bos_token_id"]}, {"pad_token_id", config["pad_token_id"]}};
  const std::vector<Index>& ends = model.config.end_tokens;
  result["eos_token_id"] = ends.size() == 1 ? json(ends.front()) : json(ends);
  return result;
}

// Names only added tokens: any other would become one, and change how text is split.
json tokenizer_config(const std::string& tokenizer, const json& config) {
  json result = {{"tokenizer_class", "PreTrainedTokenizerFast"}, {"clean_up_tokenization_spaces", false}};
  const json added = parse_json_object(tokenizer, kTokenizer).value("added_tokens", json());
  for (const json& token : added) {
    if (!token.contains("id") || !token.contains("content")) continue;
    for (const std::string role : {"bos_token", "eos_token", "pad_token"}) {
      if (token["id"] == config[role + "_id"]) result[role] = token["content"];
    }
  }
  return result;
}

// By name, every file of an export but the weights.
std::map<std::string, std::string> text_files(const StoredModel& model, const char* dtype) {
  const json config = exported_config(model, dtype);
  std::map<std::string, std::string> files = model.extras.files;
  files[kConfig] = config.dump(2) + "\n";
  files[kGenerationConfig] = generation_config(model, config).dump(2) + "\n";
  if (const std::string& tokenizer = model.extras.tokenizer; !tokenizer.empty()) {
    files[kTokenizer] = tokenizer;
    if (!files.contains(kTokenizerConfig)) files[kTokenizerConfig] = tokenizer_config(tokenizer, config).dump(2) + "\n";
  }
  return files;
}

}  // namespace

StoredModel read_hugging_face_config(const fs::path& folder) {
  StoredModel model;
  model.path = folder;
  ModelExtras& extras = model.extras;
  extras.source_config = read_text(folder / kConfig);
  model.config = parse_config(extras.source_config, (folder / kConfig).string());
  if (is_there(folder / kTokenizer)) extras.tokenizer = read_text(folder / kTokenizer, LineEnds::keep);
  for (const char* name : kCompanionFiles) {
    if (is_there(folder / name)) extras.files[name] = read_text(folder / name, LineEnds::keep);
  }
  if (extras.files.contains(kGenerationConfig)) {
    add_end_tokens(extras.files[kGenerationConfig], (folder / kGenerationConfig).string(), model.config);
  }
  return model;
}

StoredModel read_hugging_face(const fs::path& folder) {
  StoredModel model = read_hugging_face_config(folder);
  model.weights = read_weights(folder);
  for (StoredTensor& tensor : model.weights) {
    tensor.name = published_name(tensor.name);
    require(model.extras.dtypes.emplace(tensor.name, tensor.dtype).second, "{} holds the tensor {} twice",
            folder.string(), tensor.name);
  }
  check_weights(model);
  return model;
}

void write_hugging_face(const fs::path& folder, const StoredModel& model, const HuggingFaceOptions& options) {
  FolderKind kind{kExportNotes, {kConfig, kWeights, kShardIndex, kTokenizer}};
  kind.others.insert(kind.others.end(), std::begin(kCompanionFiles), std::end(kCompanionFiles));
  write_folder(folder, kind, [&](const fs::path& aside) {
    const std::vector<StoredTensor> weights = exported_weights(model, options.dtype);
    write_file(aside / kExportNotes, options.notes);
    for (const auto& [name, text] : text_files(model, main_dtype(weights))) write_file(aside / name, text);
    write_safetensors(aside / kWeights, weights);
  });
}

}  // namespace spantrain
