// The `stages` of a recipe.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain::inline config {

// The recipe's attention, data, optimizer and moe must be read first. A stage is written with only what differs from
// them. The recipe's tuning gets room for the search queries of every stage.
Field stages_field(Recipe& recipe);

// Every key of the stage, inherited ones included.
Node whole_stage(Stage stage);

}  // namespace spantrain::inline config
