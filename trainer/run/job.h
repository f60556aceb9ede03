// A job is one launch of `train`. A run that is stopped and resumed consists of several jobs.
#pragma once

#include "trainer/run/inputs.h"
#include "trainer/run/run_folder.h"
#include "trainer/run/saved_state.h"
#include "trainer/step/estimate.h"

namespace spantrain::inline run {

// Everything that a job reads and checks before it writes its first file.
struct Job {
  SavedState state;  // where it starts, with the recipe as it is now
  Start start;
  bool has_starting_model;  // whether model.from still holds what the run began with
  Inputs inputs;
  Plan plan;
  std::vector<StoredMoments> moments;
  Device device;
  std::optional<Index> stop_after;
  bool profile;
};

}  // namespace spantrain::inline run
