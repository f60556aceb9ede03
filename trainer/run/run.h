// One job's share of a run: steps, checkpoints and evaluations, until the curriculum ends or something stops it.
// Every rank has one, and all take the same turns: what one rank alone can know, such as a signal or a file, is agreed
// on first.
#pragma once

#include "trainer/report/report.h"
#include "trainer/run/inputs.h"
#include "trainer/run/progress.h"
#include "trainer/run/run_folder.h"
#include "trainer/run/run_log.h"
#include "trainer/run/saved_state.h"
#include "trainer/step/estimate.h"
#include "trainer/step/time_profile.h"

namespace spantrain {

// All that is known and checked before the first file is written.
struct Job {
  SavedState state;  // where it starts, with the recipe as it is now
  Inputs inputs;
  Plan plan;
  std::vector<StoredMoments> moments;
  Device device;
  std::optional<Index> stop_after;
  bool profile;
};

class Run {
 public:
  // `saved` tells whether the folder has a checkpoint of the state that the job starts in.
  Run(Job job, const RunFolder& folder, Deadline deadline, bool saved);

  // Returns whether the run is complete, with its export and evaluation. If not, it can be resumed.
  bool work();
  const Recipe& recipe() const { return recipe_; }
  const Cursor& cursor() const { return trainer_.cursor(); }

 private:
  // run.cpp: steps, stops and checkpoints.
  bool train_stage(Index stage);
  std::optional<StepReport> take_step(StepQueue& queue);
  void record(const StepReport& report, Progress& progress);
  void announce_stage(Index stage) const;
  void announce_end_of(Index stage);
  bool must_stop_before(const Stage& stage) const;
  bool must_break_off() const;  // by this rank's own signal or clock
  void save_if_due();
  void save();
  void keep_checkpoints() const;  // on the first rank

  // run_results.cpp: what is made of the weights. What returns a bool says whether it came to its end.
  bool measure_if_due();
  bool validation_is_due() const;
  bool validate();
  bool evaluation_is_due() const;
  bool evaluate_on_the_way();
  std::optional<Scores> evaluate(const std::filesystem::path& out);
  void export_weights();
  bool finish();

  bool is_every(Index steps) const { return steps > 0 && cursor().step > 0 && cursor().step % steps == 0; }

  Job job_;
  const Recipe& recipe_;
  const RunFolder& folder_;
  Deadline deadline_;
  Trainer trainer_;
  std::optional<RunLog> log_;  // on the first rank
  LiveReport report_;
  Stopwatch since_claim_check_;
  bool saved_;
  bool owes_save_ = false;
  double seconds_per_token_ = 0;
  TimeProfile profile_;  // since it was last printed; it hears kernels only if the job asks for it
  std::optional<Ceilings> ceilings_;
};

}  // namespace spantrain
