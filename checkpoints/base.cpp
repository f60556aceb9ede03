#include "checkpoints/base.h"

#include <algorithm>
#include <set>

#include "checkpoints/hub/hub.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/peft.h"
#include "checkpoints/safetensors.h"
#include "core/paths.h"
#include "layers/model.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;

std::uint32_t checksum_of(const StoredTensor& tensor) {
  if (!tensor.mapped) throw Error("{} does not lie in a file", tensor.name);
  return tensor.mapped->checksum();
}

// The entries read from the folder from now on. Each keeps the type that it is to be exported in.
void read_from_folder(const fs::path& folder, const ModelConfig& config, std::map<std::string, Base::Entry>& entries) {
  std::map<std::string, StoredTensor> found;
  for (StoredTensor& tensor : read_hugging_face_weights(folder, config)) found[tensor.name] = tensor;
  for (auto& [name, entry] : entries) {
    const auto match = found.find(name);
    require(match != found.end(), "{} has no {}", folder.string(), name);
    require(match->second.shape == entry.tensor.shape, "{} in {} has another shape than the run expects", name,
            folder.string());
    entry.tensor.read = match->second.read;
    entry.tensor.mapped = match->second.mapped;
  }
}

// Nothing is rounded: a checkpoint's values are fp32, whatever type they are to be exported in.
void copy_to_folder(const fs::path& folder, const std::map<std::string, Base::Entry>& entries) {
  std::vector<StoredTensor> copies;
  for (const auto& entry : entries) {
    StoredTensor& copy = copies.emplace_back(entry.second.tensor);
    copy.dtype = copy.mapped ? copy.mapped->dtype : DType::fp32;
  }
  write_safetensors(folder / kWeightsFile, std::move(copies));
}

// A base that a run has copied for itself is a weights file without a model's other files.
bool is_copied_base(const fs::path& folder) { return holds_weights(folder) && !fs::exists(folder / "config.json"); }

// Another run may be removed at any time, and replaces its export when it is extended.
bool is_in_another_run(const fs::path& folder, const fs::path& run) {
  const fs::path owner = fs::canonical(folder).parent_path();
  return fs::exists(owner / "recipe.yaml") && fs::exists(owner / "metrics.jsonl") && !fs::equivalent(owner, run);
}

bool holds_same_values(const fs::path& folder, const ModelConfig& config,
                       const std::map<std::string, Base::Entry>& entries) {
  try {
    std::map<std::string, Base::Entry> copies = entries;
    read_from_folder(folder, config, copies);
    return std::ranges::all_of(entries, [&copies](const auto& entry) {
      return entry.second.tensor.values() == copies.at(entry.first).tensor.values();
    });
  } catch (const InputError&) {
    return false;
  }
}

// Into `run`/base, or base-2 and so on if that holds something else. A job that was killed may have left the copy.
void copy_into_run(Base& base, const ModelConfig& config, const fs::path& run) {
  const auto is_free = [](const fs::path& folder) {
    return !fs::exists(fs::symlink_status(folder)) || (fs::is_directory(folder) && fs::is_empty(folder));
  };
  const auto holds_copy = [&](const fs::path& folder) {
    return is_copied_base(folder) && holds_same_values(folder, config, base.entries);
  };
  fs::path folder = run / "base";
  for (int number = 2; !is_free(folder) && !holds_copy(folder); ++number) folder = run / fmt::format("base-{}", number);
  if (is_free(folder)) copy_to_folder(folder, base.entries);
  base.folder = fs::canonical(folder);
  read_from_folder(base.folder, config, base.entries);
}

void take_base(StoredModel& model, Base base) {
  for (auto* tensors : {&model.weights, &model.extras.passthrough}) {
    for (StoredTensor& tensor : *tensors) {
      if (base.entries.contains(tensor.name)) tensor = base.entries.at(tensor.name).tensor;
    }
  }
  model.extras.base = std::move(base);
}

}  // namespace

void choose_base(StoredModel& start, Model& model, const fs::path& run) {
  if (model.parallel().rank != 0) return;  // only the rank that writes has a use for it
  std::set<std::string> unchanging;
  for (const Parameter* parameter : model.parameters()) {
    if (parameter->frozen && parameter->role != ParameterRole::buffer) unchanging.insert(parameter->name);
  }
  if (unchanging.empty() || start.weights.empty()) return;

  Base base = start.extras.base;
  if (base.entries.empty()) {
    for (const StoredTensor& tensor : start.weights) {
      if (unchanging.contains(tensor.name)) base.entries[tensor.name].tensor = tensor;
    }
    for (const StoredTensor& tensor : start.extras.passthrough) base.entries[tensor.name].tensor = tensor;
    base.folder = fs::weakly_canonical(fs::absolute(start.path));
  } else if (!is_in_another_run(base.folder, run)) {
    return;
  }
  const bool is_plain_folder = fs::is_directory(base.folder) && !holds_peft_adapter(base.folder);
  if (!is_plain_folder || is_in_another_run(base.folder, run)) copy_into_run(base, start.config, run);
  for (auto& entry : base.entries) entry.second.checksum = checksum_of(entry.second.tensor);
  take_base(start, std::move(base));
}

void attach_base(StoredModel& model, const fs::path& named) {
  const Base& recorded = model.extras.base;
  if (recorded.entries.empty()) return;
  std::vector<fs::path> places{recorded.moved_with_run};
  if (recorded.folder != recorded.moved_with_run) places.push_back(recorded.folder);
  if (is_hub_name(named)) {
    if (std::ranges::none_of(places, holds_weights)) places = {local_path(named, HubFiles::model)};
  } else if (!named.empty() && holds_weights(resolve_snapshot(named))) {
    std::erase_if(places, [](const fs::path& place) { return !is_copied_base(place); });
    places.push_back(resolve_snapshot(named));
  }

  std::string fault = fmt::format("it is missing: {} holds no weights", recorded.folder.string());
  for (const fs::path& place : places) {
    if (!holds_weights(place)) continue;
    try {
      Base base = recorded;
      base.folder = fs::canonical(place);
      read_from_folder(base.folder, model.config, base.entries);
      check_base(base);
      if (model.extras.source_folder == recorded.folder) model.extras.source_folder = base.folder;
      take_base(model, std::move(base));
      return;
    } catch (const InputError& error) {
      fault = fmt::format("it has changed: {}", error.what());
    }
  }
  throw InputError(
      "{} needs its base model for the frozen weights, and {}. Restore the base, or say where it is now with --set "
      "model.from=FOLDER",
      model.path.string(), fault);
}

bool holds_base_of(const fs::path& folder, const StoredModel& model) {
  return holds_same_values(folder, model.config, model.extras.base.entries);
}

void check_base(const Base& base) {
  for (const auto& [name, entry] : base.entries) {
    require(checksum_of(entry.tensor) == entry.checksum,
            "the checksum of {} in {} is not that of the base that the run started from", name, base.folder.string());
  }
}

}  // namespace spantrain::inline checkpoints
