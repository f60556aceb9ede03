// A recipe's `eval` section.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"

namespace spantrain::inline config {

// The defaults of `eval` come from the last stage, so the model and the stages must be read first.
Field eval_field(Recipe& recipe);

// One line that differs whenever two sections would give different results for the same weights.
std::string describe_eval(EvalRecipe eval);
// Like describe_eval(), but covers only the needle tasks. It omits the haystack's path, which changes when files move.
std::string describe_grid(const EvalRecipe& eval);

}  // namespace spantrain::inline config
