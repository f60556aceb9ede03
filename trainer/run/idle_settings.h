// Warnings of settings that are valid but do nothing, which is seldom what was meant.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "checkpoints/checkpoint.h"
#include "config/recipe.h"
#include "data/training_sample.h"

namespace spantrain::inline run {

// One line for each kind, however many stages it is about. `sources` are by stage, and null where unknown.
std::vector<std::string> idle_setting_warnings(const Recipe& recipe,
                                               std::span<const std::shared_ptr<const SampleSource>> sources);

// Whether any step that led to this checkpoint had spans to choose.
bool has_trained_search(const Checkpoint& checkpoint);

}  // namespace spantrain::inline run
