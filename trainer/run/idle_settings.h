// Warns about recipe settings that are valid but have no effect, which is usually a mistake.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "checkpoints/checkpoint.h"
#include "config/recipe.h"
#include "data/training_sample.h"

namespace spantrain::inline run {

// Returns one line per kind of warning, however many stages it concerns. `sources` has one entry per stage, which is
// null if that stage's data is not open.
std::vector<std::string> idle_setting_warnings(const Recipe& recipe,
                                               std::span<const std::shared_ptr<const SampleSource>> sources);

// Whether any step that led to this checkpoint had spans to choose.
bool has_trained_search(const Checkpoint& checkpoint);

}  // namespace spantrain::inline run
