// The files of a Hugging Face folder, and those among them that an export passes on.
#pragma once

#include <filesystem>
#include <string>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

inline constexpr const char* kConfigFile = "config.json";
inline constexpr const char* kTokenizerFile = "tokenizer.json";
inline constexpr const char* kGenerationConfigFile = "generation_config.json";
inline constexpr const char* kTokenizerConfigFile = "tokenizer_config.json";
// These are always kept, whatever their size.
inline constexpr const char* kCompanionFiles[] = {kGenerationConfigFile, kTokenizerConfigFile,
                                                  "special_tokens_map.json", "chat_template.jinja"};

// Whether the path exists. A broken link counts, so that it is reported and not skipped.
bool is_there(const std::filesystem::path& path);

// Whether a path stays within its folder, and no part of it is hidden.
bool is_plain_path(const std::filesystem::path& name);

// Reads all of ModelExtras except the fields about tensors. The folder's other files are those that are not weights or
// hidden, also in subfolders that are not themselves a model or a run.
ModelExtras read_source_files(const std::filesystem::path& folder);

// Reads tokenizer.json and the companion files, replacing any that `extras` has.
void read_tokenizer_files(const std::filesystem::path& folder, ModelExtras& extras);

// The files of extras.large_files that are still available. Warns of the others on standard error.
std::vector<std::string> available_large_files(const ModelExtras& extras);

}  // namespace spantrain::inline checkpoints
