// When a run saves, and which checkpoints it keeps.
#pragma once

#include <set>

#include <utility>
#include "trainer/run/job.h"
#include "trainer/run/run_log.h"

namespace spantrain::inline run {

inline constexpr const char* kBestCheckpoint = "best.h5";

// What the parts of a run share. The references outlive them.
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

// The methods are collective, but for the constructor.
class Checkpointer {
 public:
  explicit Checkpointer(RunContext run);

  void save_if_due();
  // Does nothing if this step has been saved.
  void save();
  // After a score or a validation loss of this step has been logged.
  void save_if_best();
  // The time spent on saving since the last call.
  double take_seconds() { return std::exchange(seconds_, 0); }

 private:
  // On the first rank.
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
