// A run never deletes what it could not make again. It keeps it under a new name, such as export.superseded.
#pragma once

#include <filesystem>
#include <string_view>

namespace spantrain::inline run {

// Returns the first unused name among PATH.WHY, PATH.WHY-2 and so on.
std::filesystem::path unused_name(const std::filesystem::path& path, std::string_view why = "superseded");

// Both functions below print the new name, in a message that starts with `what`.

// Renames `path`. If it is a link to a folder, the target is renamed, and an empty folder takes its place.
void set_aside(const std::filesystem::path& path, std::string_view what, std::string_view why = "superseded");
// Copies a file that is about to lose some of its content.
void copy_aside(const std::filesystem::path& file, std::string_view what, std::string_view why = "superseded");

}  // namespace spantrain::inline run
