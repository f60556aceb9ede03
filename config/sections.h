// The keys of a recipe's sections. Reading one overrides the keys that it gives, and leaves the others.
#pragma once

#include "config/attention_section.h"
#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain {

Field optimizer_field(OptimizerRecipe& optimizer);
Field moe_field(MoeRecipe& moe);
// What `eval` leaves open is taken from the last stage, so the stages must be read first.
Field eval_field(Recipe& recipe);
// precision, freeze and lora.
Fields tuning_fields(Tuning& tuning);
Fields model_settings_fields(ModelSettings& settings);

}  // namespace spantrain
