// The keys of a recipe's sections. Reading one overrides the keys that it gives, and leaves the others.
#pragma once

#include "config/attention_section.h"
#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain::inline config {

Field optimizer_field(OptimizerRecipe& optimizer);
Field moe_field(MoeRecipe& moe);
// precision, freeze and lora.
Fields tuning_fields(Tuning& tuning);
Fields model_settings_fields(ModelSettings& settings);

}  // namespace spantrain::inline config
