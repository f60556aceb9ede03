// Infers the task and length of a RULER file from its path, since its rows state neither.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "core/index.h"

namespace spantrain::inline data {

// One of RULER's thirteen tasks, from the name of the file or of its folder, as in qa_1/validation.jsonl.
std::optional<std::string> task_in_path(const std::filesystem::path& file);
// As in 4096/qa_1/validation.jsonl, 4096/data/qa_1/validation.jsonl or qa_1-4k.jsonl.
std::optional<Index> length_in_path(const std::filesystem::path& file);

}  // namespace spantrain::inline data
