#include "kernels/profile.h"

#include <ctime>
#include <utility>

#include "kernels/memory.h"

namespace spantrain::inline runtime {
namespace {

thread_local KernelProfile* listening = nullptr;
thread_local KernelTotals unclaimed;

double seconds_on(clockid_t clock) {
  timespec now{};
  clock_gettime(clock, &now);
  return static_cast<double>(now.tv_sec) + 1e-9 * static_cast<double>(now.tv_nsec);
}

}  // namespace

double KernelTotals::parallelism() const {
  const double serial = seconds - loop_seconds;
  return (serial + task_seconds) / (serial + longest_task_seconds);
}

ProfileListener::ProfileListener(KernelProfile& profile) {
  listening = &profile;
  unclaimed = {};
}

ProfileListener::~ProfileListener() { listening = nullptr; }

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {

bool profiling() { return listening != nullptr; }

void count_flops(double flops) { unclaimed.flops += flops; }

void count_bytes(std::initializer_list<View> operands) {
  if (!profiling()) return;
  for (const View& view : operands) unclaimed.bytes += static_cast<double>(view.size() * size_of(view.dtype));
}

void count_loop(double seconds, double task_seconds, double longest_task_seconds) {
  unclaimed.loop_seconds += seconds;
  unclaimed.task_seconds += task_seconds;
  unclaimed.longest_task_seconds += longest_task_seconds;
}

void count_call(std::string_view name, double seconds) {
  const KernelTotals call = std::exchange(unclaimed, {});
  KernelTotals& totals = (*listening)[name];
  ++totals.calls;
  totals.seconds += seconds;
  totals.flops += call.flops;
  totals.bytes += call.bytes;
  totals.loop_seconds += call.loop_seconds;
  totals.task_seconds += call.task_seconds;
  totals.longest_task_seconds += call.longest_task_seconds;
}

std::vector<Index> indices_for_profile(const View& view) {
  std::vector<Index> indices(view.size());
  KernelProfile* const profile = std::exchange(listening, nullptr);
  copy_to_host(view, indices.data());
  listening = profile;
  return indices;
}

double wall_seconds() { return seconds_on(CLOCK_MONOTONIC); }
double thread_seconds() { return seconds_on(CLOCK_THREAD_CPUTIME_ID); }

}  // namespace spantrain::kernels
