// Shows a run's progress on standard error.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "distributed/ranks.h"
#include "trainer/run/stop.h"
#include "trainer/step/estimate.h"
#include "trainer/step/trainer.h"

namespace spantrain::inline run {

// Estimates the remaining work, assuming that no stage ends early. The unit is a token of the current stage, since that
// is the throughput being measured. Tokens of other stages are weighted by their FLOPs.
double tokens_left(const Recipe& recipe, const Plan& plan, const Cursor& cursor);

// Shows a live bar on a terminal, and otherwise a plain line every few seconds. Figures are means since the last
// update.
class Progress {
 public:
  Progress(const Recipe& recipe, const Plan& plan);
  ~Progress() { flush(); }
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;

  // `cursor` is the one after the step.
  void add(const Cursor& cursor, const StepReport& report, Index peak_bytes);
  // Shows the steps not shown yet and ends the live line, so that other output can follow.
  void flush();

 private:
  struct Interval {
    Stopwatch clock;
    Index steps = 0;
    double tokens = 0;
    double seconds = 0;
    StepScore sum;
    ExpertLoads expert_loads;
  };

  // One figure of the progress line. A narrow terminal omits the least important ones.
  struct Figure {
    std::string text;
    int importance;
  };

  std::vector<Figure> figures() const;
  std::string line(std::string_view bar, std::size_t room) const;
  void show();

  const Recipe& recipe_;
  const Plan& plan_;
  bool is_terminal_;
  Interval interval_;
  Index step_ = 0;
  Index stage_ = 0;
  Index stage_steps_ = 0;
  Index peak_bytes_ = 0;
  double lr_ = 0;
  double tokens_left_ = 0;
};

}  // namespace spantrain::inline run
