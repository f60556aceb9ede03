// From a MODEL argument to a model: a run folder (its newest whole checkpoint), a checkpoint file, or a Hugging Face
// folder.
#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "checkpoints/checkpoint.h"
#include "data/tokenizer.h"
#include "layers/model.h"
#include "trainer/recipe/recipe.h"

namespace spantrain {

// The checkpoint that `path` stands for; nothing if it is a Hugging Face folder.
std::optional<Checkpoint> find_checkpoint(const std::filesystem::path& path);

// Config, tokenizer text and lazy weights, for load_weights().
StoredModel read_model(const std::filesystem::path& path);
// Works also for a Hugging Face folder without weights.
ModelConfig read_model_config(const std::filesystem::path& path);

struct OpenedModel {
  std::filesystem::path path;
  std::unique_ptr<Model> model;
  ModelExtras extras;
  ModelSettings settings;                  // what its recipe said, with --set applied
  std::filesystem::path trained_haystack;  // settings.data.haystack before --set

  // Parses it anew. An InputError if the model has none.
  Tokenizer tokenizer() const;
  // Says on standard error if its attention settings leave a key out of reach within `length` tokens.
  void warn_of_unreachable_keys(Index length) const;
};

// Each of `sets` is KEY=VALUE. A dense model that they make Superlinear gains search queries.
OpenedModel open_model(const std::filesystem::path& path, Device device, std::span<const std::string> sets);

// Writes a Hugging Face folder that evaluates as its run does: `data` is that of the stage which the model is at.
void export_model(const std::filesystem::path& folder, const StoredModel& model, const DataSettings& data,
                  std::optional<DType> dtype = {});

}  // namespace spantrain
