// The text of essay haystacks.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

#include "data/data_version.h"

namespace spantrain::inline data {

// The last fifth of each source of prose is held out from training, for evaluation.
enum class ProsePart : std::uint8_t { training, held_out, whole };

// Words with one space between them. `haystack` is a text file, RULER's essay JSON, a table of rows with "text", a
// folder of those, or empty for the default prose.
std::string read_prose(const std::filesystem::path& haystack, ProsePart part,
                       DataVersion version = DataVersion::current);

}  // namespace spantrain::inline data
