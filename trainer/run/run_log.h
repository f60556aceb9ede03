// A run's logs. The three JSONL files are the source of truth. Each job rebuilds tensorboard/ from them, so the two
// agree however the previous job ended.
#pragma once

#include "trainer/run/metrics.h"
#include "trainer/run/score_log.h"
#include "trainer/run/stop.h"
#include "trainer/run/validation_log.h"

namespace spantrain::inline run {

class RunLog {
 public:
  // Drops the entries after `last_step`, which is -1 for a new run.
  RunLog(const std::filesystem::path& run, Index last_step);
  ~RunLog();
  RunLog(const RunLog&) = delete;
  RunLog& operator=(const RunLog&) = delete;

  // `cursor` is the one after the step.
  void add_step(const Recipe& recipe, const Cursor& cursor, const StepReport& report, Index peak_bytes);
  // `step` is the last step done, which may be step 0.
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
  std::optional<GrowingFile> events_;  // empty after a write error, which does not stop the run
  std::vector<WaitingStep> waiting_;   // for TensorBoard
  Stopwatch since_events_;
};

}  // namespace spantrain::inline run
