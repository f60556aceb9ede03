// The text of essay haystacks.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

namespace spantrain {

// Of each source of prose, the last fifth is held out from training.
enum class ProsePart : std::uint8_t { training, held_out, whole };

// Words with one space between them. `haystack` is a text file, a folder of them, RULER's essay JSON, or empty for the
// default prose.
std::string read_prose(const std::filesystem::path& haystack, ProsePart part);

}  // namespace spantrain
