// When a run saves, and which checkpoints it keeps.
#pragma once

#include <set>

#include <utility>
#include "trainer/run/job.h"
#include "trainer/run/run_log.h"

namespace spantrain::inline run {

inline constexpr const char* kBestCheckpoint = "best.h5";

// The objects that Run, Checkpointer and Results share. They must outlive all three.
struct RunContext {
  const Job& job;
  const RunFolder& folder;
  Trainer& trainer;
  Deadline& deadline;
  RunLog* log;  // on the first rank

  const Recipe& recipe() const { return job.state.recipe; }
  Index step() const { return trainer.cursor().step; }
  // Whether this step is a positive multiple of `steps`.
  bool is_every(Index steps) const { return steps > 0 && step() > 0 && step() % steps == 0; }
};

// Every public method is collective. The constructor is not.
class Checkpointer {
 public:
  explicit Checkpointer(RunContext run);

  void save_if_due();
  // Does nothing if this step has been saved.
  void save();
  // Saves this step if it is the best so far. Call it after logging the step's score or validation loss.
  void save_if_best();
  // The time spent on saving since the last call.
  double take_seconds() { return std::exchange(seconds_, 0); }

 private:
  // Only the first rank calls these.
  bool is_saved(Index step) const;
  std::optional<Index> best(const std::function<bool(Index step)>& at_hand) const;
  void restore_score_of_best() const;
  std::set<Index> unbeaten_steps() const;
  void prune() const;

  RunContext run_;
  std::optional<Index> saved_step_;
  bool owes_save_ = false;
  double seconds_ = 0;
};

}  // namespace spantrain::inline run
