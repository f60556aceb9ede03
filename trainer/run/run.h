// The training loop of one job. It takes steps until the last stage ends or the job is stopped. Every rank runs it, and
// all must take the same branches, so the ranks first agree on anything that only one can see, such as a signal.
#pragma once

#include "trainer/run/progress.h"
#include "trainer/run/results.h"
#include "trainer/step/time_profile.h"

namespace spantrain::inline run {

class Run {
 public:
  Run(Job job, const RunFolder& folder, Deadline deadline);

  // Returns whether the run is complete, with its export and evaluation. If not, it can be resumed.
  bool work();
  // Call this instead of work() if the job was told to stop before training began.
  void save() { checkpointer_.save(); }
  const Recipe& recipe() const { return recipe_; }
  const Cursor& cursor() const { return trainer_.cursor(); }

 private:
  RunContext resume();
  void enter_stage(Index stage);
  bool train_stage(Index stage);
  std::optional<StepReport> take_step(StepQueue& queue);
  void record(const StepReport& report, Progress& progress);
  void announce_stage(Index stage) const;
  void announce_end_of(Index stage);
  bool must_stop_before(const Stage& stage) const;

  Job job_;
  const Recipe& recipe_;
  const RunFolder& folder_;
  Deadline deadline_;
  Trainer trainer_;
  std::optional<RunLog> log_;  // on the first rank
  LiveReport report_;
  RunContext context_;
  Checkpointer checkpointer_;
  Results results_;
  Stopwatch since_claim_check_;
  double seconds_per_token_ = 0;
  TimeProfile profile_;  // since it was last printed; kernels are timed only with --profile
  std::optional<Ceilings> ceilings_;
};

}  // namespace spantrain::inline run
