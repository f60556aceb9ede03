// From a MODEL argument to a model: a run folder (its newest whole checkpoint), a checkpoint file, or a Hugging Face
// folder.
#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "checkpoints/base.h"
#include "checkpoints/checkpoint.h"
#include "config/recipe.h"
#include "data/tokenizer.h"
#include "layers/model.h"

namespace spantrain::inline inference {

// The checkpoint that `path` stands for, its base not yet attached; nothing if it is a Hugging Face folder.
std::optional<Checkpoint> find_checkpoint(const std::filesystem::path& path);

// What a new run starts from: config, tokenizer text and lazy weights for load_weights(), with any adapters merged.
StoredModel read_model(const std::filesystem::path& path);
// Works also for a Hugging Face folder without weights.
ModelConfig read_model_config(const std::filesystem::path& path);

// A tokenizer.json, a folder that holds one, or a name on the Hub.
Tokenizer open_tokenizer(const std::filesystem::path& path);
// Parses the model's tokenizer. An InputError if it has none, or one with more ids than the model.
Tokenizer tokenizer_of(const StoredModel& model, DataVersion version = DataVersion::current);

// What to warn of, if these settings leave a key out of reach within `length` tokens.
std::optional<std::string> unreachable_keys(const AttentionSettings& attention, Index length);

// Takes KEY=VALUE out of `sets`, for a key that no recipe section reads, and gives the last such value.
std::optional<std::string> take_set(std::vector<std::string>& sets, std::string_view key);

// A MODEL with the command line's changes, its weights still on disk.
struct ModelSource {
  StoredModel stored;                      // has the attention of `settings`
  ModelSettings settings;                  // what its recipe said, with --set applied
  std::filesystem::path trained_haystack;  // settings.data.haystack before --set

  Tokenizer tokenizer() const { return tokenizer_of(stored, settings.data.version); }
  // Says unreachable_keys() on standard error.
  void warn_of_unreachable_keys(Index length) const;
};

// Each of `sets` is KEY=VALUE. A dense model that they make Superlinear gains search queries, and model.from says
// where a checkpoint's base has moved. Adapters are merged if they change `freeze` or `lora`.
ModelSource open_source(const std::filesystem::path& path, std::span<const std::string> sets);

enum class Use : std::uint8_t {
  inference,  // adapters are merged, and there are no master copies
  gradients,  // held as training would hold it
};

struct OpenedModel : ModelSource {
  std::unique_ptr<Model> model;
};

// Unless `sets` says otherwise, in the precision of its run. A Hugging Face folder gets fp32 if that fits in memory.
OpenedModel open_model(const std::filesystem::path& path, Device device, std::span<const std::string> sets,
                       Use use = Use::inference);

// Collective: the same for inference by all ranks. Unless `sharding` says otherwise, each holds the whole model if all
// have room for that.
OpenedModel open_model_on_ranks(const std::filesystem::path& path, Device device, std::span<const std::string> sets,
                                std::optional<Sharding> sharding = {});

// Writes a Hugging Face folder that evaluates as its run does: `data` is that of the stage which the model is at.
void export_model(const std::filesystem::path& folder, const StoredModel& model, const DataSettings& data,
                  std::optional<DType> dtype = {}, std::optional<Index> shard_bytes = {});

}  // namespace spantrain::inline inference
