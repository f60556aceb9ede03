// The reasons to stop a run before its end: a signal, or the time limit.
#pragma once

#include <algorithm>
#include <optional>

#include "core/stopwatch.h"

namespace spantrain::inline run {

// For the start-up, which may read data for minutes and has nothing to save: from now on, a signal that would stop a
// run ends the program at once, with the same status.
void exit_on_stop_signals();
// From now on TERM, INT, USR1 and, but under nohup, HUP are only noted, and a closed output ends nothing.
void catch_stop_signals();
// The first of them that came, or 0.
int stop_signal();

class Deadline {
 public:
  // Counted from now.
  explicit Deadline(std::optional<double> seconds) : limit_(seconds) {}

  // Until some work is done the deadline is never near, so that a run advances however short its slices of time.
  void note_progress() { has_progressed_ = true; }
  void note_save(double seconds) { save_seconds_ = std::max(seconds, save_seconds_.value_or(0)); }
  // Whether half of the time has gone by without a save. Only a save shows how much time to leave for the last one.
  bool needs_timed_save() const { return limit_ && !save_seconds_ && clock_.seconds() >= *limit_ / 2; }
  // Whether work of this duration would leave too little time to save.
  bool too_near_for(double seconds) const;
  // Whether work that is under way must be given up, by this rank's own signal or clock.
  bool must_break_off() const { return stop_signal() != 0 || too_near_for(0); }

 private:
  Stopwatch clock_;
  std::optional<double> limit_;
  std::optional<double> save_seconds_;  // the longest
  bool has_progressed_ = false;
};

}  // namespace spantrain::inline run
