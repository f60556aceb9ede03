// Finds the recipes that come with the program.
#pragma once

#include <filesystem>
#include <string>

namespace spantrain::inline config {

// Returns the file at that path if it exists, or else the shipped recipe of that name. Otherwise throws an InputError.
std::filesystem::path find_recipe(const std::string& path_or_name);

// Whether this file is one of the shipped recipes, and not a user's own.
bool is_shipped(const std::filesystem::path& recipe);

}  // namespace spantrain::inline config
