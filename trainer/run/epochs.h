// Stages whose length is given in passes over their files.
#pragma once

#include "config/recipe.h"

namespace spantrain::inline run {

// Reads the files of each stage that has `epochs`, and sets its steps. If the model or tokenizer that a resumed run
// began with is gone, its stages keep the steps that they had.
void turn_epochs_into_steps(Recipe& recipe, const Recipe* resumed);

}  // namespace spantrain::inline run
