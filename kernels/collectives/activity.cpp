#include "kernels/collectives/activity.h"

#include <pthread.h>

#include <atomic>
#include <utility>

namespace spantrain::kernels {
namespace {

std::atomic<std::uint64_t> wait_events = 0;
std::atomic<int> waits_for_ranks = 0;
std::atomic<int> waits_for_gpu = 0;
std::atomic<int> waits_of_watched_thread = 0;
thread_local bool is_watched_thread = false;

void count_wait(Awaited what, int change) {
  (what == Awaited::gpu ? waits_for_gpu : waits_for_ranks) += change;
  if (is_watched_thread) waits_of_watched_thread += change;
  ++wait_events;
}

}  // namespace

void begin_waiting(Awaited what) { count_wait(what, 1); }

void end_waiting(Awaited what) { count_wait(what, -1); }

ActivityMeter::ActivityMeter() {
  is_watched_thread = true;
  pthread_getcpuclockid(pthread_self(), &cpu_clock_);
}

Activity ActivityMeter::read(double seconds) {
  timespec used{};
  clock_gettime(cpu_clock_, &used);
  const std::int64_t nanoseconds = used.tv_sec * std::int64_t{1'000'000'000} + used.tv_nsec;
  const std::uint64_t events = wait_events;
  const bool has_run = std::exchange(cpu_nanoseconds_, nanoseconds) != nanoseconds;
  const bool has_moved_on = std::exchange(wait_events_, events) != events;
  idle_seconds_ = has_moved_on || (has_run && waits_of_watched_thread == 0) ? 0 : idle_seconds_ + seconds;
  if (waits_for_ranks > 0) return {idle_seconds_, Awaited::ranks};
  return {idle_seconds_, waits_for_gpu > 0 ? Awaited::gpu : Awaited::nothing};
}

}  // namespace spantrain::kernels
