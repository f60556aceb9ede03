// An evaluation's progress: a live bar on a terminal; elsewhere, a line for each tenth of the samples, or more if they
// are slow.
#pragma once

#include <algorithm>
#include <string>

#include "core/stopwatch.h"
#include "core/terminal.h"
#include "distributed/ranks.h"

namespace spantrain::inline eval {

class EvalProgress {
 public:
  // `figure` names what add() is given. Its mean is shown, with so many `decimals`.
  EvalProgress(Index samples, const char* figure, int decimals)
      : samples_(samples), figure_(figure), decimals_(decimals) {
    if (is_live_) show_live_line(fmt::format("eval {} 0/{}", progress_bar(0, kBarWidth), samples_));
  }
  ~EvalProgress() { end_live_line(); }
  EvalProgress(const EvalProgress&) = delete;
  EvalProgress& operator=(const EvalProgress&) = delete;

  void add(double value) {
    const auto done = static_cast<double>(++done_);
    sum_ += value;
    const std::string state = fmt::format("{}/{}  {} so far {:.{}f}", done_, samples_, figure_, sum_ / done, decimals_);
    if (is_live_) {
      show_live_line(fmt::format("eval {} {}", progress_bar(done / static_cast<double>(samples_), kBarWidth), state));
    } else if (done_ % std::max<Index>(samples_ / 10, 10) == 0 || silence_.seconds() >= kLongestSilence) {
      tell("eval " + state);
      silence_ = {};
    }
  }

 private:
  static constexpr Index kBarWidth = 22;
  static constexpr double kLongestSilence = 30;  // seconds

  bool is_live_ = is_first_rank() && has_live_line();
  Index samples_;
  const char* figure_;
  int decimals_;
  Index done_ = 0;
  double sum_ = 0;
  Stopwatch silence_;
};

}  // namespace spantrain::inline eval
