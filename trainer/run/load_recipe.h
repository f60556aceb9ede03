// Loads the recipe that a RECIPE argument names, with the defaults that come from its model's and tokenizer's files.
#pragma once

#include <span>
#include <string>

#include "config/recipe.h"

namespace spantrain::inline run {

// Reads a recipe file, or the shipped recipe of that name, applies each KEY=VALUE of `sets`, and checks every key and
// that the files it names are there. `resumed` is the recipe of the checkpoint that the run goes on from, if any:
// `model.from` and `tokenizer` need not exist then. Nor need a `model.from` that the recipe describes.
Recipe load_recipe(const std::string& path_or_name, std::span<const std::string> sets, const Recipe* resumed = nullptr);
// The same, for a command that needs only the model's sizes. It downloads nothing of a model that the recipe describes.
Recipe load_recipe_for_sizes(const std::string& path_or_name, std::span<const std::string> sets);
// Like load_recipe(), for a recipe that has been parsed.
Recipe resolve_recipe(const Node& root, std::span<const std::string> sets, const Recipe* resumed);

}  // namespace spantrain::inline run
