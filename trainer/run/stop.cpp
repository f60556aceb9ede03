#include "trainer/run/stop.h"

#include <unistd.h>
#include <atomic>
#include <csignal>
#include <string_view>
#include <tuple>

namespace spantrain::inline run {
namespace {

std::atomic<int> first_signal = 0;
static_assert(std::atomic<int>::is_always_lock_free);

void note_signal(int number) {
  int none = 0;
  first_signal.compare_exchange_strong(none, number);
}

void exit_at_once(int number) {
  constexpr std::string_view kMessage = "stopped before the run began\n";
  std::ignore = write(STDERR_FILENO, kMessage.data(), kMessage.size());
  _exit(128 + number);
}

void handle_stop_signals(void (*handler)(int)) {
  struct sigaction action {};
  action.sa_handler = handler;
  action.sa_flags = SA_RESTART;
  for (const int number : {SIGTERM, SIGINT, SIGUSR1}) sigaction(number, &action, nullptr);
  struct sigaction on_hang_up {};
  sigaction(SIGHUP, nullptr, &on_hang_up);
  if (on_hang_up.sa_handler != SIG_IGN) sigaction(SIGHUP, &action, nullptr);
}

}  // namespace

void exit_on_stop_signals() { handle_stop_signals(exit_at_once); }

void catch_stop_signals() { handle_stop_signals(note_signal); }

int stop_signal() { return first_signal; }

bool Deadline::too_near_for(double seconds) const {
  if (!limit_ || !has_progressed_) return false;
  // Both durations vary, and a save that has not been timed yet gets a share of the limit.
  const double to_save = save_seconds_ ? 2 * *save_seconds_ : *limit_ / 50;
  const double to_exit = 0.5 + *limit_ / 200;  // the report takes longer for a longer run
  return clock_.seconds() + 1.5 * seconds + to_save + to_exit >= *limit_;
}

}  // namespace spantrain::inline run
