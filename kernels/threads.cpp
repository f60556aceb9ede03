#include "kernels/threads.h"

#include <omp.h>

#include <atomic>
#include <numeric>
#include <vector>

#include "kernels/profile.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace spantrain::inline runtime {

void set_thread_count(int count) {
  static const int by_default = omp_get_max_threads();
  require(count >= 0 && count <= 4096, "--threads {}: expected a number from 1 to 4096", count);
  omp_set_dynamic(0);
  omp_set_num_threads(count == 0 ? by_default : count);
}

int thread_count() { return omp_get_max_threads(); }

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {

void flush_denormals() {
#if defined(__x86_64__)
  constexpr unsigned kFlushResultsAndInputs = 0x8040;
  _mm_setcsr(_mm_getcsr() | kFlushResultsAndInputs);
#elif defined(__aarch64__)
  std::uint64_t control = 0;
  asm volatile("mrs %0, fpcr" : "=r"(control));
  asm volatile("msr fpcr, %0" : : "r"(control | (1U << 24)));
#endif
}

namespace {

using TaskCall = void (*)(const void*, Index, int);

void share_tasks(Index tasks, const void* body, TaskCall call) {
  flush_denormals();
  if (tasks <= 1 || thread_count() == 1) {
    for (Index task = 0; task < tasks; ++task) call(body, task, 0);
    return;
  }
  std::atomic<Index> next = 0;
#pragma omp parallel
  {
    flush_denormals();
    const int worker = omp_get_thread_num();
    for (Index task = next++; task < tasks; task = next++) call(body, task, worker);
  }
}

void share_timed_tasks(Index tasks, const void* body, TaskCall call) {
  std::vector<double> seconds(tasks);
  const auto timed = [&](Index task, int worker) {
    const double began = thread_seconds();
    call(body, task, worker);
    seconds[task] = thread_seconds() - began;
  };
  const double began = wall_seconds();
  share_tasks(tasks, &timed, call_task<decltype(timed)>);
  count_loop(wall_seconds() - began, std::accumulate(seconds.begin(), seconds.end(), 0.0), std::ranges::max(seconds));
}

}  // namespace

void run_tasks(Index tasks, const void* body, TaskCall call) {
  tasks > 0 && profiling() ? share_timed_tasks(tasks, body, call) : share_tasks(tasks, body, call);
}

}  // namespace spantrain::kernels
