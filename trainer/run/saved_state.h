// The trainer's own part of a checkpoint.
#pragma once

#include "checkpoints/checkpoint.h"
#include "config/changes.h"
#include "trainer/step/curriculum.h"

namespace spantrain::inline run {

struct SavedState {
  Recipe recipe;
  Cursor cursor;
  Fingerprints files;
};

void store_state(const SavedState& state, Checkpoint& checkpoint);
SavedState load_state(const Checkpoint& checkpoint);

}  // namespace spantrain::inline run
