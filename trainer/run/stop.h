// The reasons to stop a run before its end: a signal, or the time limit.
#pragma once

#include <algorithm>
#include <optional>

#include "core/stopwatch.h"

namespace spantrain::inline run {

// Makes a stop signal end the program at once, with the exit status of a stopped run. This is for start-up, which may
// read data for minutes and has nothing to save.
void exit_on_stop_signals();
// Makes SIGTERM, SIGINT, SIGUSR1 and (except under nohup) SIGHUP only set stop_signal(). A closed output no longer ends
// the program.
void catch_stop_signals();
// The first stop signal received, or 0.
int stop_signal();

class Deadline {
 public:
  // The time limit counts from now.
  explicit Deadline(std::optional<double> seconds) : limit_(seconds) {}

  // The deadline is ignored until this is called, so that every job makes progress however short its time limit.
  void note_progress() { has_progressed_ = true; }
  void note_save(double seconds) { save_seconds_ = std::max(seconds, save_seconds_.value_or(0)); }
  // Whether half of the time limit has passed without a save. A save is then made to measure how long the last one will
  // take.
  bool needs_timed_save() const { return limit_ && !save_seconds_ && clock_.seconds() >= *limit_ / 2; }
  // Whether work of this duration would leave too little time to save.
  bool too_near_for(double seconds) const;
  // Whether this rank must abandon its current work, because of a signal or the time limit.
  bool must_break_off() const { return stop_signal() != 0 || too_near_for(0); }

 private:
  Stopwatch clock_;
  std::optional<double> limit_;
  std::optional<double> save_seconds_;  // the longest
  bool has_progressed_ = false;
};

}  // namespace spantrain::inline run
