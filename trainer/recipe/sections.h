// The keys of a recipe's sections. Reading one overrides the keys that it gives, and leaves the others.
#pragma once

#include "trainer/recipe/fields.h"
#include "trainer/recipe/recipe.h"

namespace spantrain {

Field attention_field(AttentionRecipe& attention);
Field data_field(DataSettings& data);
Field optimizer_field(OptimizerRecipe& optimizer);
// What `eval` leaves open is taken from the last stage, so the stages must be read first.
Field eval_field(Recipe& recipe);
Fields model_settings_fields(ModelSettings& settings);

}  // namespace spantrain
