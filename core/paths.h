// Paths as people give them.
#pragma once

#include <filesystem>
#include <string_view>

namespace spantrain::inline core {

// Replaces a leading "~" or "~user", as a shell does. It stays if there is no such home.
std::filesystem::path expand_home(std::string_view path);

// For a model's folder in Hugging Face's cache (models--org--name), the snapshot that refs/main names, or else its only
// one; an InputError if that leaves a choice. Any other path is returned as it is.
std::filesystem::path resolve_snapshot(const std::filesystem::path& folder);

// For a file that came with a model: an InputError if `path` is a broken link, or a pipe or a device, which could be
// read for ever.
void check_model_file(const std::filesystem::path& path);

}  // namespace spantrain::inline core
