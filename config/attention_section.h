// A recipe's `attention` section.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain {

Field attention_field(AttentionRecipe& attention);

}  // namespace spantrain
