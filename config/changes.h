// Which changes to its recipe a run can take when it resumes.
#pragma once

#include <map>
#include <string>

#include "config/recipe.h"

namespace spantrain::inline config {

// By path, a digest of what a file or folder holds. It tells a moved file from another one, and an edited one.
using Fingerprints = std::map<std::string, std::string>;

// Of the recipe's files that exist, and of the default prose and key words if it uses them.
Fingerprints fingerprint_files(const Recipe& recipe);

struct RecipeVersion {
  const Recipe& recipe;
  const Fingerprints& files;
};

// For a run that has done `stage_steps` steps of `stage`: throws an InputError that lists the keys which differ and
// which shaped those steps.
void check_changes(RecipeVersion before, RecipeVersion now, Index stage, Index stage_steps);

// Whether both have the same stages, begun or not, apart from where each ends.
bool has_same_stages(RecipeVersion before, RecipeVersion now);

}  // namespace spantrain::inline config
