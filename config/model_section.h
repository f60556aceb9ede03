// The `model` section of a recipe: `from`, the keys of config.json, or both.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain::inline config {

Field model_field(Recipe& recipe);

// Refuses the first key beside `from` that is not true of `config`, the model that `from` leads to.
void check_description(const Node& section, const ModelConfig& config);

// For a `from` that is not on this machine: fills in the recipe's model from the keys beside it, or refuses.
void describe_absent_model(const Node& section, Recipe& recipe);

}  // namespace spantrain::inline config
