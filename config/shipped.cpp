#include "config/shipped.h"

#include <algorithm>
#include <vector>

#include "core/text.h"

namespace spantrain::inline config {
namespace {

namespace fs = std::filesystem;

// The recipes lie at a path relative to an installed program, or else in the source tree that it was built from.
fs::path shipped_folder() {
  std::error_code ignored;
  const fs::path installed = fs::read_symlink("/proc/self/exe", ignored).parent_path() / SPANTRAIN_INSTALLED_RECIPES;
  return fs::is_directory(installed, ignored) ? installed : fs::path(SPANTRAIN_SOURCE_RECIPES);
}

std::vector<std::string> shipped_names() {
  std::vector<std::string> names;
  std::error_code ignored;
  for (const fs::directory_entry& entry : fs::directory_iterator(shipped_folder(), ignored)) {
    if (entry.path().extension() == ".yaml") names.push_back(entry.path().stem());
  }
  std::ranges::sort(names);
  return names;
}

}  // namespace

fs::path find_recipe(const std::string& path_or_name) {
  std::error_code ignored;
  const bool is_folder = fs::is_directory(path_or_name, ignored);
  if (fs::exists(path_or_name, ignored) && !is_folder) return path_or_name;
  const std::vector<std::string> names = shipped_names();
  if (std::ranges::count(names, path_or_name) > 0) return shipped_folder() / (path_or_name + ".yaml");
  require(!is_folder, "{}: this is a folder, not a recipe file", path_or_name);
  require(path_or_name.find('/') == std::string::npos && !names.empty(), "{}: no such recipe file", path_or_name);
  throw InputError("{}: no such file, and no shipped recipe of that name; {}", path_or_name,
                   suggest(path_or_name, names));
}

bool is_shipped(const fs::path& recipe) {
  std::error_code ignored;
  return fs::equivalent(recipe, shipped_folder() / recipe.filename(), ignored);
}

}  // namespace spantrain::inline config
