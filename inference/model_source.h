// A stored model with its settings, after the command line's --set.
#pragma once

#include <filesystem>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "checkpoints/base.h"
#include "config/recipe.h"
#include "inference/read_model.h"

namespace spantrain::inline inference {

// Returns a warning if, within `length` tokens, some query has an earlier key that no span or window can cover.
std::optional<std::string> unreachable_keys(const AttentionSettings& attention, Index length);

// Removes every assignment to `key` from `sets`, and returns the last value. For keys that no recipe section reads.
std::optional<std::string> take_set(std::vector<std::string>& sets, std::string_view key);

// A MODEL with the command line's changes, its weights still on disk.
struct ModelSource {
  StoredModel stored;                             // has the attention of `settings`
  ModelSettings settings;                         // what its recipe said, with --set applied
  std::filesystem::path trained_haystack;         // settings.data.haystack before --set
  std::vector<std::filesystem::path> trained_qa;  // and settings.data.qa

  Tokenizer tokenizer() const { return tokenizer_of(stored, settings.data.version); }
  // Prints the warning of unreachable_keys(), if any, on standard error.
  void warn_of_unreachable_keys(Index length) const;
};

// Opens a model and applies `sets`, each a KEY=VALUE. A dense model that they make Superlinear gains search
// projections. model.from gives the new path of a checkpoint's base. Changing `freeze` or `lora` merges the adapters.
ModelSource open_source(const std::filesystem::path& path, std::span<const std::string> sets);

}  // namespace spantrain::inline inference
