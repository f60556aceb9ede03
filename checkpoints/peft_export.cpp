#include "checkpoints/peft_export.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/adapters.h"
#include "checkpoints/base.h"
#include "checkpoints/hub/name.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/peft.h"
#include "checkpoints/source_files.h"
#include "checkpoints/tensor_names.h"
#include "core/paths.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

constexpr const char* kMergedExport = "Leave out --adapter to export the merged model";

std::string module_of(const std::string& tensor) { return tensor.substr(0, tensor.rfind('.')); }

// PEFT finds modules by the names that they have in transformers' memory.
std::string name_in_memory(std::string name) {
  constexpr std::string_view kPublished = "backbone.";
  if (name.starts_with(kPublished)) name.replace(0, kPublished.size(), "model.");
  return name;
}

// A run may have copied its frozen weights out of a checkpoint or another run. PEFT needs a whole model with them.
fs::path folder_of_base(const StoredModel& model, const fs::path& origin) {
  if (is_there(model.extras.base.folder / kConfigFile)) return model.extras.base.folder;
  if (std::error_code absent; fs::is_directory(origin, absent)) {
    for (const fs::path& folder : {resolve_snapshot(origin), origin / "export"}) {
      if (is_there(folder / kConfigFile) && !holds_peft_adapter(folder) && holds_base_of(folder, model))
        return fs::canonical(folder);
    }
  }
  throw InputError(
      "an adapter must name its base model, and {} is no Hugging Face folder with this run's frozen weights. Export "
      "the model that the run started from, and name that folder with --set model.from=FOLDER. Or leave out --adapter "
      "to export the merged model",
      origin.string());
}

// transformers stacks a layer's experts into one parameter, and keeps their router in a class of its own.
bool is_of_routed_experts(const std::string& module) {
  return module.find(".experts.") != std::string::npos || module.find(".block_sparse_moe.") != std::string::npos;
}

void check_target(const std::string& module, const ModelConfig& config) {
  require(config.family != "nemotron_h" || !module.ends_with(".out_proj"),
          "PEFT refuses an adapter on out_proj in Nemotron-H, and this run has one on {}. {}, or train with "
          "lora.targets that leave out out_proj",
          module, kMergedExport);
  require(!is_of_routed_experts(module) && !module.ends_with(".mixer.gate"),
          "PEFT cannot load the adapter on {}, since routed experts and their router are not linear layers in "
          "transformers. {}, or train with lora.targets that leave them out",
          module, kMergedExport);
}

// The search's modules, and those with a tensor that the run has changed.
std::set<std::string> modules_to_save(const StoredModel& model, const fs::path& base) {
  const std::vector<StoredTensor> originals = read_hugging_face_weights(base, model.config);
  std::set<std::string> modules;
  for (const StoredTensor& tensor : model.weights) {
    if (is_adapter(tensor.name) || !exported_name(model, tensor.name)) continue;
    if (model.extras.base.entries.contains(tensor.name)) continue;
    const auto original = std::ranges::find(originals, tensor.name, &StoredTensor::name);
    if (is_search_query(tensor.name) || original == originals.end() || original->values() != tensor.values())
      modules.insert(module_of(tensor.name));
  }
  return modules;
}

// PEFT replaces a module whole, so it needs all of its tensors, and can put no adapter inside it.
void add_whole_module(const StoredModel& model, const std::string& module, std::vector<StoredTensor>& tensors) {
  for (const StoredTensor& tensor : model.weights) {
    if (!tensor.name.starts_with(module + ".")) continue;
    require(module_of(tensor.name) == module && !is_of_routed_experts(module),
            "the run has trained a part of {}, which PEFT cannot store as a module of its own. {}", module,
            kMergedExport);
    tensors.push_back(tensor);
  }
}

json base_entries(const fs::path& origin, const fs::path& base) {
  if (!is_hub_name(origin)) return {{"base_model_name_or_path", base.string()}};
  const HubName name = parse_hub_name(origin);
  return {{"base_model_name_or_path", name.repository}, {"revision", name.revision}};
}

// PEFT's own files have a whole number where they can. alpha comes back from alpha / rank only up to rounding.
json alpha_entry(double alpha) {
  return std::abs(alpha - std::round(alpha)) <= 1e-12 * alpha ? json(std::llround(alpha)) : json(alpha);
}

}  // namespace

PeftAdapter as_peft_adapter(const StoredModel& model, const fs::path& origin, std::optional<DType> dtype) {
  PeftAdapter adapter;
  std::set<std::string> targets;
  Index rank = 0;
  for (const StoredTensor& tensor : model.weights) {
    if (!is_adapter(tensor.name)) continue;
    const std::string module = module_of(module_of(tensor.name));
    check_target(module, model.config);
    if (tensor.name.ends_with(".lora_A.weight")) rank = tensor.shape.front();
    targets.insert(name_in_memory(module));
    adapter.tensors.push_back(tensor);
  }
  require(rank > 0,
          "{} has no LoRA adapters: --adapter needs a run or a checkpoint that was trained with 'lora'. "
          "Leave out --adapter to export the whole model",
          model.path.string());
  require(!model.extras.base.entries.empty(), "this run has no model.from, so its adapter has no base model. {}",
          kMergedExport);
  require(model.extras.search_names.empty(), "transformers cannot load a superlinear-exp model for PEFT. {}",
          kMergedExport);
  adapter.base = folder_of_base(model, origin);

  json saved = json::array();
  for (const std::string& module : modules_to_save(model, adapter.base)) {
    add_whole_module(model, module, adapter.tensors);
    saved.push_back(name_in_memory(module));
    if (module != model.config.names.embedding || !model.config.tied_embeddings) continue;
    // PEFT's copy of the embedding is not tied to the head.
    StoredTensor head = adapter.tensors.back();
    head.name = "lm_head.weight";
    adapter.tensors.push_back(std::move(head));
    saved.push_back("lm_head");
  }
  for (StoredTensor& tensor : adapter.tensors) {
    tensor.dtype = is_router_bias(tensor.name) ? DType::fp32 : dtype.value_or(DType::fp32);
    tensor.name = "base_model.model." + name_in_memory(tensor.name);
  }

  json config = {{"peft_type", "LORA"},
                 {"task_type", "CAUSAL_LM"},
                 {"inference_mode", true},
                 {"r", rank},
                 {"lora_alpha", alpha_entry(model.lora_scale * static_cast<double>(rank))},
                 {"lora_dropout", 0.0},
                 {"bias", "none"},
                 {"target_modules", targets},
                 {"modules_to_save", saved.empty() ? json() : saved}};
  config.update(base_entries(origin, adapter.base));
  adapter.config = config.dump(2, ' ', false, json::error_handler_t::replace) + "\n";
  return adapter;
}

}  // namespace spantrain::inline checkpoints
