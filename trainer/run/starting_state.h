// Decides which recipe a job follows, and at which step it starts.
#pragma once

#include <optional>
#include <span>
#include <string>

#include "trainer/run/saved_state.h"

namespace spantrain::inline run {

struct StartingState {
  SavedState state;
  bool has_starting_model;  // whether model.from still holds what the run began with
};

// Loads the recipe, applies `sets`, and takes the cursor from the checkpoint, if any. Throws if a recipe key that
// affected the steps already done has changed. If a shipped recipe has changed since the run began, the recipe stored
// in the checkpoint is used instead. A branch, which is a new run from that checkpoint, may change most keys.
StartingState starting_state(const std::string& path_or_name, std::span<const std::string> sets,
                             const std::optional<Checkpoint>& checkpoint, bool is_branch = false);

}  // namespace spantrain::inline run
