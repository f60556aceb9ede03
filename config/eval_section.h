// A recipe's `eval` section.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain::inline config {

// What `eval` leaves open is taken from the last stage, so the model and the stages must be read first.
Field eval_field(Recipe& recipe);

// One line that differs whenever two sections would give different results for the same weights.
std::string describe_eval(EvalRecipe eval);
// The same for the score on the tasks alone. It leaves out the haystack's path, which changes when files move.
std::string describe_grid(const EvalRecipe& eval);

}  // namespace spantrain::inline config
