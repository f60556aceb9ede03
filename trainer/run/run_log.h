// All that a run records of its steps. The three JSONL files are the record, and tensorboard/ mirrors them: each job
// makes it anew from them, so it cannot disagree with them, however the job before ended.
#pragma once

#include "trainer/run/metrics.h"
#include "trainer/run/score_log.h"
#include "trainer/run/stop.h"
#include "trainer/run/validation_log.h"

namespace spantrain::inline run {

class RunLog {
 public:
  // Drops whatever is of the steps after `last_step`. That is -1 for a run that starts afresh.
  RunLog(const std::filesystem::path& run, Index last_step);
  ~RunLog();
  RunLog(const RunLog&) = delete;
  RunLog& operator=(const RunLog&) = delete;

  // `cursor` is the one after the step.
  void add_step(const Recipe& recipe, const Cursor& cursor, const StepReport& report, Index peak_bytes);
  // Of the last step done, which may be step 0.
  void add_validation(Index step, const ValidatedStep& result);
  void add_evaluation(Index step, const EvaluatedStep& result);

  const MetricsLog& metrics() const { return metrics_; }
  const ScoreLog& scores() const { return scores_; }
  const ValidationLog& validations() const { return validations_; }

 private:
  struct WaitingStep {
    double wall_time;
    std::string line;  // of metrics.jsonl
  };

  void add_waiting_steps();
  void start_events();
  void add_events(const std::string& records);
  void give_up_events(const std::exception& error);

  std::filesystem::path run_;
  MetricsLog metrics_;
  ScoreLog scores_;
  ValidationLog validations_;
  std::optional<GrowingFile> events_;  // none once it has failed, which is no reason to end a run
  std::vector<WaitingStep> waiting_;   // for TensorBoard
  Stopwatch since_events_;
};

}  // namespace spantrain::inline run
