#include "checkpoints/peft.h"

#include <algorithm>
#include <cmath>

#include "checkpoints/adapters.h"
#include "checkpoints/families/config_entry.h"
#include "checkpoints/families/family.h"
#include "checkpoints/json_object.h"
#include "checkpoints/safetensors.h"
#include "checkpoints/source_files.h"
#include "checkpoints/tensor_names.h"
#include "core/paths.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

constexpr std::string_view kPeftPrefix = "base_model.model.";
constexpr std::string_view kPeftUp = ".lora_B.weight";
constexpr std::string_view kDoraMagnitude = ".lora_magnitude_vector";
constexpr const char* kPeftRemedy = "merge this adapter with PEFT's merge_and_unload() first";

// Each makes the adapter something other than a low-rank sum, unless it is null, false or empty.
constexpr const char* kLoraVariants[] = {"alora_invocation_tokens", "arrow_config", "kasa_config",
                                         "layer_replication",       "lora_bias",    "target_parameters",
                                         "trainable_token_indices", "use_bdlora",   "use_qalora"};

json read_adapter_config(const fs::path& folder) {
  const fs::path file = folder / kAdapterConfigFile;
  check_model_file(file);
  return parse_json_object(read_text(file, LineEnds::unify, Index{16} << 20), file.string());
}

void refuse_other_adapters(const json& settings) {
  if (const ConfigEntry type = find_entry(settings, "peft_type"))
    type.expect(type.value() == "LORA", fmt::format("\"LORA\"; {}", kPeftRemedy));
  for (const char* key : kLoraVariants) {
    if (const ConfigEntry entry = find_entry(settings, key))
      entry.expect(entry.value() == false || entry.value().empty(), fmt::format("off; {}", kPeftRemedy));
  }
  // The other initialisations also change the base's weights, and PEFT does that again on loading.
  if (const ConfigEntry start = find_entry(settings, "init_lora_weights")) {
    const json& way = start.value();
    start.expect(way.is_boolean() || way == "gaussian" || way == "eva" || way == "orthogonal",
                 fmt::format("one that leaves the base model as it is; {}", kPeftRemedy));
  }
}

// The keys of alpha_pattern are regular expressions, of which we take those that just name the end of a module.
double alpha_of(const json& settings, const std::string& module) {
  double alpha = 8;
  FieldReader{settings}(alpha, "lora_alpha");
  const ConfigEntry patterns = find_entry(settings, "alpha_pattern");
  if (!patterns) return alpha;
  patterns.expect(patterns.value().is_object(), "a table");
  for (const auto& item : patterns.value().items()) {
    const std::string& key = item.key();
    patterns.expect(key.find_first_of("\\$*+?()[]{}|") == std::string::npos, "a table of plain module names");
    if (key.starts_with('^') ? module != key.substr(1) : !("." + module).ends_with("." + key)) continue;
    patterns.item(item.value()).read(alpha);
    break;
  }
  return alpha;
}

// So that every adapter counts with a scale of 1.
void fold_scale_into(StoredTensor& up, const json& settings) {
  bool by_root = false;
  FieldReader{settings}(by_root, "use_rslora");
  const auto rank = static_cast<double>(up.shape.empty() ? 1 : up.shape.back());
  const double alpha = alpha_of(settings, up.name.substr(0, up.name.size() - kPeftUp.size()));
  require(std::isfinite(alpha), "lora_alpha is not finite");
  up.mapped.reset();
  up.read = [read = up.read, scale = static_cast<float>(alpha / (by_root ? std::sqrt(rank) : rank))] {
    std::vector<float> values = read();
    for (float& value : values) value *= scale;
    return values;
  };
}

// An embedding's adapter adds (B A)ᵀ. That is a linear layer's adapter whose matrices are Bᵀ and Aᵀ.
void respell_if_of_embedding(StoredTensor& tensor) {
  constexpr std::string_view kEmbeddingDown = ".lora_embedding_A";
  const bool is_down = tensor.name.ends_with(kEmbeddingDown);
  if (tensor.shape.size() != 2 || (!is_down && !tensor.name.ends_with(".lora_embedding_B"))) return;
  tensor.name.resize(tensor.name.size() - kEmbeddingDown.size());
  tensor.name += is_down ? kPeftUp : ".lora_A.weight";
  tensor.mapped.reset();
  tensor.read = [read = tensor.read, rows = tensor.shape[0], columns = tensor.shape[1]] {
    const std::vector<float> values = read();
    std::vector<float> transposed(values.size());
    for (Index at = 0; at < std::ssize(values); ++at) transposed[at % columns * rows + at / columns] = values[at];
    return transposed;
  };
  std::swap(tensor.shape[0], tensor.shape[1]);
}

std::vector<StoredTensor> read_adapter_tensors(const fs::path& folder, const json& settings, ModelConfig config) {
  require(is_there(folder / kAdapterWeightsFile), "there is no {}{}", kAdapterWeightsFile,
          is_there(folder / "adapter_model.bin") ? ". PyTorch's .bin files can run code, and are never read" : "");
  std::vector<StoredTensor> tensors = read_safetensors(folder / kAdapterWeightsFile);
  require(!tensors.empty(), "{} is empty", kAdapterWeightsFile);
  for (StoredTensor& tensor : tensors) {
    constexpr std::string_view kWrapped = ".base_layer";
    if (tensor.name.starts_with(kPeftPrefix)) tensor.name.erase(0, kPeftPrefix.size());
    if (const std::size_t at = tensor.name.find(kWrapped); at != std::string::npos)
      tensor.name.erase(at, kWrapped.size());
    respell_if_of_embedding(tensor);
    if (tensor.name.ends_with(kPeftUp)) fold_scale_into(tensor, settings);
  }
  config.tied_embeddings = false;  // an adapter may hold both, and differently
  return family_of(config).published_tensors(config, std::move(tensors));
}

// PEFT changes the head without the embedding, and the embedding without the head.
void untie_if_changed(StoredModel& model, const std::vector<StoredTensor>& changes) {
  const std::string embedding = model.config.names.embedding + ".weight";
  const auto parts_them = [&](const StoredTensor& change) {
    return change.name.starts_with("lm_head.") || change.name.starts_with(model.config.names.embedding + ".");
  };
  if (!model.config.tied_embeddings || std::ranges::none_of(changes, parts_them)) return;
  StoredTensor head = *std::ranges::find(model.weights, embedding, &StoredTensor::name);
  head.name = "lm_head.weight";
  model.extras.dtypes[head.name] = head.dtype;
  model.weights.push_back(std::move(head));
  model.config.tied_embeddings = false;
}

void add_change(StoredModel& model, StoredTensor change) {
  if (is_adapter(change.name)) return model.weights.push_back(std::move(change));
  const auto own = std::ranges::find(model.weights, change.name, &StoredTensor::name);
  require(own != model.weights.end(), "its tensor {} is neither a linear layer's LoRA matrix nor a weight of the model",
          change.name);
  require(own->shape == change.shape, "its {} is {}, but the model's is {}", change.name, format_shape(change.shape),
          format_shape(own->shape));
  change.dtype = own->dtype;
  *own = std::move(change);
}

bool is_dora_magnitude(const StoredTensor& tensor) { return tensor.name.ends_with(kDoraMagnitude); }

// DoRA gives each row of the merged weight a learnt length.
void apply_dora_magnitude(StoredModel& model, const StoredTensor& magnitude) {
  const std::string module = magnitude.name.substr(0, magnitude.name.size() - kDoraMagnitude.size());
  const auto weight = std::ranges::find(model.weights, module + ".weight", &StoredTensor::name);
  require(weight != model.weights.end() && module != model.config.names.embedding && weight->shape.size() == 2 &&
              magnitude.shape == std::vector{weight->shape[0]},
          "its tensor {} is not the DoRA magnitude of a linear layer; {}", magnitude.name, kPeftRemedy);
  weight->mapped.reset();
  weight->read = [read = weight->read, magnitude, columns = weight->shape[1]] {
    std::vector<float> values = read();
    auto row = values.begin();
    for (const float length : magnitude.values()) {
      double squares = 0;
      std::for_each(row, row + columns, [&squares](double value) { squares += value * value; });
      const auto factor = static_cast<float>(squares > 0 ? length / std::sqrt(squares) : 0);
      row = std::transform(row, row + columns, row, [factor](float value) { return value * factor; });
    }
    return values;
  };
}

}  // namespace

bool holds_peft_adapter(const fs::path& folder) { return is_there(folder / kAdapterConfigFile); }

fs::path base_of_peft_adapter(const fs::path& folder) {
  const json settings = read_adapter_config(folder);
  const json named = settings.value("base_model_name_or_path", json());
  const std::string name = named.is_string() ? named.get<std::string>() : "";
  const auto refuse = [&](const char* fault) {
    return InputError("{} holds a PEFT adapter, whose base model '{}' {}; correct base_model_name_or_path in its {}",
                      folder.string(), name, fault, kAdapterConfigFile);
  };
  if (name.empty()) throw refuse("is not named");
  // As in transformers, a path starts at the working directory. Failing that, the two may have been moved together.
  for (const fs::path& place : {fs::path(name), fs::canonical(folder).parent_path() / name}) {
    std::error_code absent;
    if (!fs::is_directory(place, absent)) continue;
    if (!is_there(resolve_snapshot(place) / kConfigFile)) throw refuse("has no config.json");
    return place;
  }
  if (std::ranges::count(name, '/') != 1 || name.starts_with('/') || name.starts_with('.'))
    throw refuse("does not exist");
  const json revision = settings.value("revision", json());
  return fmt::format("hf://{}@{}", name, revision.is_string() ? revision.get<std::string>() : "main");
}

void add_search_of_peft_adapter(const fs::path& folder, StoredModel& model) {
  if (!model.config.attention.settings.has_router()) return;
  for (StoredTensor& tensor : read_adapter_tensors(folder, read_adapter_config(folder), model.config)) {
    if (is_search_query(tensor.name) && std::ranges::count(model.weights, tensor.name, &StoredTensor::name) == 0)
      model.weights.push_back(std::move(tensor));
  }
}

void apply_peft_adapter(const fs::path& folder, StoredModel& model) {
  const json settings = read_adapter_config(folder);
  try {
    refuse_other_adapters(settings);
    const std::vector<StoredTensor> changes = read_adapter_tensors(folder, settings, model.config);
    require(settings.value("use_dora", json()) != true || std::ranges::any_of(changes, is_dora_magnitude),
            "use_dora is true, but it has no tensor {}", kDoraMagnitude.substr(1));
    untie_if_changed(model, changes);
    for (const StoredTensor& change : changes) {
      if (!is_dora_magnitude(change)) add_change(model, change);
    }
    model.lora_scale = 1;
    check_adapters(model);
    model = merged(std::move(model));
    for (const StoredTensor& change : changes) {
      if (is_dora_magnitude(change)) apply_dora_magnitude(model, change);
    }
  } catch (const InputError& error) {
    throw InputError("the PEFT adapter in {}: {}", folder.string(), error.what());
  }
}

}  // namespace spantrain::inline checkpoints
