#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/adapters.h"
#include "checkpoints/config_json.h"
#include "checkpoints/families/family.h"
#include "checkpoints/half_floats.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/json_object.h"
#include "checkpoints/modelling/modelling.h"
#include "checkpoints/peft.h"
#include "checkpoints/peft_export.h"
#include "checkpoints/safetensors.h"
#include "checkpoints/source_files.h"
#include "checkpoints/tensor_names.h"
#include "core/files.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using Files = std::map<std::string, std::string>;

std::string text_of(const json& object) { return object.dump(2, ' ', false, json::error_handler_t::replace) + "\n"; }

bool fits_its_type(const StoredTensor& tensor) {
  return std::ranges::all_of(tensor.values(), [&](float value) {
    return std::isnan(value) || value == (tensor.dtype == DType::bf16 ? widen_bf16(narrow_to_bf16(value))
                                                                      : widen_fp16(narrow_to_fp16(value)));
  });
}

DType exported_dtype(const StoredTensor& tensor, std::optional<DType> wanted) {
  // Published router biases differ by less than a step of bf16: rounding them would choose other experts.
  if (is_router_bias(tensor.name) && (wanted || !fits_its_type(tensor))) return DType::fp32;
  return wanted.value_or(tensor.dtype);
}

std::vector<StoredTensor> exported_tensors(const StoredModel& model, std::optional<DType> dtype) {
  std::vector<StoredTensor> tensors = model.extras.passthrough;
  for (StoredTensor& tensor : merged(model).weights) {
    const std::optional<std::string> name = exported_name(model, tensor.name);
    if (!name) continue;
    tensor.dtype = exported_dtype(tensor, dtype);
    tensor.name = *name;
    tensors.push_back(std::move(tensor));
  }
  return tensors;
}

// PyTorch's name of the type that most elements have.
const char* main_dtype(const std::vector<StoredTensor>& tensors) {
  std::map<DType, Index> elements{{DType::fp32, 0}};
  for (const StoredTensor& tensor : tensors) {
    if (!is_passthrough(tensor.name)) elements[tensor.dtype] += element_count(tensor.shape);
  }
  const DType most = std::ranges::max_element(elements, {}, [](const auto& pair) { return pair.second; })->first;
  return most == DType::fp32 ? "float32" : most == DType::bf16 ? "bfloat16" : "float16";
}

json exported_config(const StoredModel& model, const json& source, const char* dtype) {
  json config = json::parse(format_config(model.config, model.extras.source_config));
  config["eos_token_id"] = source.value("eos_token_id", json(model.config.end_tokens.front()));
  config["torch_dtype"] = dtype;
  if (config.contains("dtype")) config["dtype"] = dtype;
  // In the other families, absent keys have defaults of their own, some of which are part of the maths.
  if (!source.empty() && !family_of(model.config).respells) return config;
  config.emplace("bos_token_id", 1);
  config.emplace("pad_token_id", 0);
  config.emplace("max_position_embeddings", 1 << 20);  // No part of the maths, but generation warns beyond it.
  return config;
}

// The files of the folder that an auto_map points to, with "module.Class".
std::set<std::string> modules_of(const json& auto_map) {
  std::set<std::string> modules;
  for (const json& entry : auto_map) {
    const std::string target = entry.is_string() ? entry.get<std::string>() : "";
    if (!target.empty()) modules.insert(target.substr(0, target.rfind('.')) + ".py");
  }
  return modules;
}

// The source's Python files and its auto_map are passed on only while they describe this model_type.
void settle_code(const Family& family, const json& source, json& config, Files& files) {
  const json auto_map = source.value("auto_map", json());
  const std::set<std::string> modules = modules_of(auto_map);
  const json type = config["model_type"];
  if (type != source.value("model_type", json(family.model_type))) {
    std::erase_if(files, [&](const auto& file) {
      const std::string& name = file.first;
      return modules.contains(name) ||
             (name.ends_with(".py") && (name.starts_with("modeling_") || name.starts_with("configuration_")));
    });
  } else if (!modules.empty() && (type == kAuthorsType || std::ranges::all_of(modules, [&](const std::string& name) {
                                    return files.contains(name);
                                  }))) {
    config["auto_map"] = auto_map;
  }
  if (type != family.superlinear_type()) return;
  for (const auto& [name, code] : modelling_files(family.model_type)) files[name] = code;
  const std::string classes = fmt::format("{}.{}Superlinear", modelling_module(family.model_type), family.class_name);
  config["auto_map"] = {{"AutoConfig", classes + "Config"}, {"AutoModelForCausalLM", classes + "ForCausalLM"}};
}

// The source's generation_config.json is kept, unless it would let generation run past the end of a turn.
void settle_generation_config(const StoredModel& model, const json& config, std::optional<Index> end_of_turn,
                              Files& files) {
  const bool has_own = files.contains(kGenerationConfigFile);
  json result = has_own ? parse_json_object(files[kGenerationConfigFile], kGenerationConfigFile)
                        : json{{"bos_token_id", config.value("bos_token_id", json())},
                               {"pad_token_id", config.value("pad_token_id", json())}};
  json ends = result.value("eos_token_id", json());
  if (ends.is_null()) ends = model.config.end_tokens;
  if (!ends.is_array()) ends = json::array({ends});
  if (end_of_turn && std::find(ends.begin(), ends.end(), json(*end_of_turn)) == ends.end()) {
    ends.push_back(*end_of_turn);
  } else if (has_own) {
    return;
  }
  result["eos_token_id"] = ends.size() == 1 ? ends.front() : ends;
  files[kGenerationConfigFile] = text_of(result);
}

// Names only added tokens as special tokens: any other would become an added token, and change how text is split.
json tokenizer_config(const StoredModel& model, const json& config) {
  json result = {{"tokenizer_class", "PreTrainedTokenizerFast"}, {"clean_up_tokenization_spaces", false}};
  for (const auto& [token, content] : added_tokens(model.extras.tokenizer)) {
    if (config.value("bos_token_id", json()) == token) result["bos_token"] = content;
    if (config.value("pad_token_id", json()) == token) result["pad_token"] = content;
    if (model.config.end_tokens.front() == token) result["eos_token"] = content;
  }
  return result;
}

// By name, every file of an export that is written from memory, but for the notes.
Files small_files(const StoredModel& model, const char* dtype, std::optional<Index> end_of_turn) {
  const ModelExtras& extras = model.extras;
  const json source =
      extras.source_config.empty() ? json::object() : parse_json_object(extras.source_config, kConfigFile);
  json config = exported_config(model, source, dtype);
  Files files = extras.files;
  settle_code(family_of(model.config), source, config, files);
  settle_generation_config(model, config, end_of_turn, files);
  files[kConfigFile] = text_of(config);
  if (!extras.tokenizer.empty()) {
    files[kTokenizerFile] = extras.tokenizer;
    if (!files.contains(kTokenizerConfigFile)) files[kTokenizerConfigFile] = text_of(tokenizer_config(model, config));
  }
  return files;
}

// What an export to `folder` takes the place of: `names`, the usual files of a model, and all of an earlier export.
FolderKind replaced_files(const fs::path& folder, std::set<std::string> names) {
  names.insert({kConfigFile, kWeightsFile, kShardIndex, kTokenizerFile});
  names.insert(std::begin(kCompanionFiles), std::end(kCompanionFiles));
  std::error_code unreadable;
  if (fs::is_regular_file(folder / kExportNotes, unreadable)) {
    const json notes = json::parse(read_bytes(folder / kExportNotes), nullptr, false);
    for (const json& name : notes.contains("files") ? notes["files"] : json()) {
      if (name.is_string() && is_plain_path(name.get<std::string>())) names.insert(name.get<std::string>());
    }
  }
  names.erase(kExportNotes);
  return {kExportNotes, {names.begin(), names.end()}};
}

void copy_large_file(const fs::path& from, const fs::path& to) {
  const auto source = std::make_shared<const MappedFile>(from);
  AtomicFile file(to);
  MappedElements{source, source->bytes()}.stream([&](std::string_view piece) { file.write(piece); });
  file.commit();
}

// All that an export writes, but for its notes and the large files that it copies.
struct ExportContents {
  Files files;
  Shards shards;
};

ExportContents merged_contents(const StoredModel& model, const HuggingFaceOptions& options) {
  const std::vector<StoredTensor> tensors = exported_tensors(model, options.dtype);
  ExportContents contents{small_files(model, main_dtype(tensors), options.end_of_turn),
                          split_into_shards(tensors, options.shard_bytes)};
  if (contents.shards.size() > 1) contents.files[kShardIndex] = format_shard_index(contents.shards);
  return contents;
}

// An adapter has no config.json where its base's is right, as transformers would look for weights beside one.
ExportContents adapter_contents(const fs::path& folder, const StoredModel& model, const HuggingFaceOptions& options) {
  PeftAdapter adapter = as_peft_adapter(model, options.adapter_of.value(), options.dtype);
  std::error_code absent;
  require(!fs::equivalent(folder, adapter.base, absent), "{} holds the adapter's base model; export to another folder",
          folder.string());
  const auto is_dense = [](const ModelConfig& config) {
    return config.attention.settings.kind == AttentionKind::dense;
  };
  const bool base_is_dense = is_dense(read_hugging_face_config(adapter.base).config);
  require(base_is_dense || !is_dense(model.config),
          "an adapter cannot make its base model, {}, dense. Leave out --adapter to export the merged model",
          adapter.base.string());
  Files files = small_files(model, main_dtype(exported_tensors(model, {})), options.end_of_turn);
  if (is_dense(model.config)) files.erase(kConfigFile);
  files[kAdapterConfigFile] = adapter.config;
  return {std::move(files), {{kAdapterWeightsFile, std::move(adapter.tensors)}}};
}

}  // namespace

void write_hugging_face(const fs::path& folder, const StoredModel& model, const HuggingFaceOptions& options) {
  std::error_code absent;
  require(!fs::equivalent(folder, model.extras.base.folder, absent),
          "{} holds the frozen weights that this run's checkpoints need; export to another folder", folder.string());
  ExportContents contents =
      options.adapter_of ? adapter_contents(folder, model, options) : merged_contents(model, options);
  Files& files = contents.files;
  const Shards& shards = contents.shards;
  const std::vector<std::string> large_files = available_large_files(model.extras);

  std::set<std::string> names(large_files.begin(), large_files.end());
  for (const auto& file : files) names.insert(file.first);
  for (const auto& shard : shards) names.insert(shard.first);
  json notes = parse_json_object(options.notes, kExportNotes);
  notes["files"] = names;
  files[kExportNotes] = text_of(notes);

  write_folder(folder, replaced_files(folder, names), [&](const fs::path& temporary) {
    for (const std::string& name : large_files) copy_large_file(model.extras.source_folder / name, temporary / name);
    for (const auto& [name, text] : files) write_file(temporary / name, text);
    for (const auto& [name, part] : shards) write_safetensors(temporary / name, part);
  });
}

}  // namespace spantrain::inline checkpoints
