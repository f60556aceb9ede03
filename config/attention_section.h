// A recipe's `attention` section.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain::inline config {

Field attention_field(AttentionRecipe& attention);

}  // namespace spantrain::inline config
