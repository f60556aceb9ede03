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

}  // namespace spantrain::inline inference
