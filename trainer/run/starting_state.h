// Which recipe a job follows, and from which place in it.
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

// The recipe of that path or name with `sets` applied, at the place of the checkpoint if there is one. Refuses changes
// to the keys that shaped the steps done. If a shipped recipe is no longer what the run began with, the recipe that
// the checkpoint stores takes its place.
StartingState starting_state(const std::string& path_or_name, std::span<const std::string> sets,
                             const std::optional<Checkpoint>& checkpoint);

}  // namespace spantrain::inline run
