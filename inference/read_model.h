// Finds and reads what a MODEL argument names: a run folder (its newest whole checkpoint), a checkpoint file, or a
// Hugging Face folder.
#pragma once

#include <filesystem>
#include <optional>

#include "checkpoints/checkpoint.h"
#include "data/tokenizer.h"

namespace spantrain::inline inference {

// The checkpoint that `path` stands for, its base not yet attached; nothing if it is a Hugging Face folder.
std::optional<Checkpoint> find_checkpoint(const std::filesystem::path& path);

// The Hub model that the checkpoint's run started from, if any. A base missing from the cache is downloaded from it.
std::filesystem::path hub_origin(const Checkpoint& checkpoint);

// What a new run starts from: config, tokenizer text and lazy weights for load_weights(), with any adapters merged.
StoredModel read_model(const std::filesystem::path& path);

// Works also for a Hugging Face folder without weights.
ModelConfig read_model_config(const std::filesystem::path& path);

// A tokenizer.json, a folder that holds one, or a name on the Hub.
Tokenizer open_tokenizer(const std::filesystem::path& path);

// Parses the model's tokenizer. Throws an InputError if there is none, or if it has more ids than the model's
// vocabulary.
Tokenizer tokenizer_of(const StoredModel& model, DataVersion version = DataVersion::current);

}  // namespace spantrain::inline inference
