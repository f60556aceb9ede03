// Resolves and checks the paths that users give.
#pragma once

#include <filesystem>
#include <string_view>

namespace spantrain::inline core {

// Replaces a leading "~" or "~user", as a shell does. The path is unchanged if that home directory is unknown.
std::filesystem::path expand_home(std::string_view path);

// For a model's folder in Hugging Face's cache (models--org--name), the snapshot that refs/main names, or else its only
// one; throws an InputError if neither identifies a snapshot. Any other path is returned as it is.
std::filesystem::path resolve_snapshot(const std::filesystem::path& folder);

// Checks a file that came with a model. Throws an InputError if `path` is a broken link, or a pipe or a device, which
// could be read for ever.
void check_model_file(const std::filesystem::path& path);

}  // namespace spantrain::inline core
