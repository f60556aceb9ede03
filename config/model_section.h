// The `model` section of a recipe: `from`, the keys of config.json, or both.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain::inline config {

Field model_field(Recipe& recipe);

// Throws at the first key beside `from` that contradicts `config`, the config of the model that `from` names.
void check_description(const Node& section, const ModelConfig& config);

// Whether there are keys beside `from` that describe its model.
bool describes_model(const Node& section);

// If the model of `from` is not on this machine, builds the recipe's model config from the other keys, or throws.
void describe_absent_model(const Node& section, Recipe& recipe);

}  // namespace spantrain::inline config
