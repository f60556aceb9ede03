// A run never deletes what it could not make again. It keeps it under a new name, such as export.superseded.
#pragma once

#include <filesystem>
#include <string_view>

namespace spantrain::inline run {

// `path`.`why`, or else `path`.`why`-2 and so on: the first of these that is free.
std::filesystem::path unused_name(const std::filesystem::path& path, std::string_view why = "superseded");

// These two say what they did. `what` is the subject of that sentence.

// Of a link to a folder, the folder is renamed, and an empty one takes its place.
void set_aside(const std::filesystem::path& path, std::string_view what, std::string_view why = "superseded");
// For a file that is about to lose some of its content.
void copy_aside(const std::filesystem::path& file, std::string_view what, std::string_view why = "superseded");

}  // namespace spantrain::inline run
