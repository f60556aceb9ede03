// What a run says on standard error.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "distributed/ranks.h"
#include "trainer/run/stop.h"
#include "trainer/step/estimate.h"
#include "trainer/step/trainer.h"

namespace spantrain::inline run {

// The work that remains if no stage ends early, in tokens of the cursor's stage, whose rate is the one being measured.
// A token of another stage counts in proportion to its FLOPs.
double tokens_left(const Recipe& recipe, const Plan& plan, const Cursor& cursor);

// A live bar on a terminal; elsewhere, a plain line every few seconds. Both show means since the one before.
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

  // On a narrow terminal, those that matter least are left out.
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
