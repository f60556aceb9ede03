// The text of essay haystacks.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "data/data_version.h"

namespace spantrain::inline data {

// The last fifth of each source of prose is held out from training, for evaluation.
enum class ProsePart : std::uint8_t { training, held_out, whole };

// Words with one space between them. `haystack` is a text file, RULER's essay JSON, a table of rows with "text", a
// folder of those, or empty for the default prose.
std::string read_prose(const std::filesystem::path& haystack, ProsePart part,
                       DataVersion version = DataVersion::current);

// The part of the default prose that a name in data.file or data.validation stands for, if it is builtin:prose or
// builtin:held-out-prose.
std::optional<ProsePart> builtin_prose(const std::filesystem::path& name);
// That part of each source of the default prose.
std::vector<std::string> default_prose_documents(ProsePart part);

}  // namespace spantrain::inline data
