// Checks which recipe changes are allowed when a run resumes or branches.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "config/recipe.h"

namespace spantrain::inline config {

// Maps each path to a digest of its content, so that a resumed run can recognize a moved file and detect an edited one.
using Fingerprints = std::map<std::string, std::string>;

// Fingerprints the recipe's files that exist, and the default prose and word lists if the recipe uses them.
Fingerprints fingerprint_files(const Recipe& recipe);

struct RecipeVersion {
  const Recipe& recipe;
  const Fingerprints& files;
};

// Throws an InputError that lists each changed recipe key that affected the steps already done. The run has done
// `stage_steps` steps of `stage`.
void check_changes(RecipeVersion before, RecipeVersion now, Index stage, Index stage_steps);

// The same for a new run that branches from there, which may change all but the model, its tokenizer and which of its
// weights train. Returns the changes to that stage and to the whole run, one a line.
std::vector<std::string> check_branch(RecipeVersion before, RecipeVersion now, Index stage, Index stage_steps);

// Whether both recipes have the same stages, including those not yet begun. `steps` and `until` are ignored.
bool has_same_stages(RecipeVersion before, RecipeVersion now);

}  // namespace spantrain::inline config
