// Finds the recipes that come with the program.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace spantrain {

// The file of that path if there is one, else the shipped recipe of that name, else an InputError.
std::filesystem::path find_recipe(const std::string& path_or_name);

// What earlier releases shipped in place of that recipe, as earlier/NAME.NUMBER.yaml. None for a user's own.
std::vector<std::filesystem::path> earlier_editions(const std::string& path_or_name);

}  // namespace spantrain
