#include "distributed/ranks.h"

#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "core/error.h"
#include "core/terminal.h"
#include "kernels/device.h"
#include "kernels/threads.h"

namespace spantrain::inline distributed {
namespace {

// How long a rank that has failed waits to see whether the others do too.
constexpr double kFailureSeconds = 3;

int status_of(const std::exception& error) { return dynamic_cast<const InputError*>(&error) != nullptr ? 2 : 1; }

std::string message_of(const std::exception& error) {
  return dynamic_cast<const std::bad_alloc*>(&error) != nullptr ? "out of memory" : error.what();
}

// None if that cannot be told.
cpu_set_t cores_of(pid_t process) {
  cpu_set_t cores{};
  sched_getaffinity(process, sizeof cores, &cores);
  return cores;
}

void share_cores() {
  if (world().size == 1) return;
  const cpu_set_t cores = cores_of(getpid());
  const std::string place = host_name() + std::string(reinterpret_cast<const char*>(&cores), sizeof cores);
  const auto sharers = static_cast<int>(std::ranges::count(gather_from_ranks(place), place));
  if (std::getenv("OMP_NUM_THREADS") == nullptr) set_thread_count(std::max(thread_count() / sharers, 1));
}

}  // namespace

void tell(std::string_view line) {
  if (is_first_rank()) log_line(line);
}

void warn_of_idle_cores() {
  if (std::getenv("OMPI_COMM_WORLD_SIZE") == nullptr) return;
  const cpu_set_t own = cores_of(getpid());
  const cpu_set_t launcher = cores_of(getppid());
  const int in_use = CPU_COUNT(&own) * world().local_size;
  if (2 * in_use > CPU_COUNT(&launcher)) return;
  tell(fmt::format("warning: mpirun has bound this machine's ranks to {} of its {} cores; --bind-to none frees them",
                   in_use, CPU_COUNT(&launcher)));
}

void join_ranks() {
  start_ranks();
  share_cores();
  prefer_gpu(world().local_rank);
}

void on_each_rank(const std::function<void()>& work) {
  if (world().size == 1) return work();
  std::string failure;  // its exit status as a digit, then its message
  try {
    work();
  } catch (const std::exception& error) {
    const std::string who = is_first_rank() ? "" : fmt::format("rank {}: ", world().rank);
    failure = fmt::format("{}{}{}", status_of(error), who, message_of(error));
  }
  for (const std::string& outcome : gather_from_ranks(failure)) {
    if (outcome.starts_with('2')) throw InputError("{}", outcome.substr(1));
    if (!outcome.empty()) throw Error("{}", outcome.substr(1));
  }
}

void on_first_rank_alone(const std::function<void()>& work) {
  on_each_rank([&work] {
    if (is_first_rank()) work();
  });
}

bool ask_first_rank(const std::function<bool()>& question) { return on_any_rank(is_first_rank() && question()); }

int report_failure(const std::exception& error) {
  if (!all_ranks_fail(kFailureSeconds)) {
    abort_ranks(printable(fmt::format("spantrain: error: rank {}: {}", world().rank, message_of(error))),
                status_of(error));
  }
  tell("spantrain: error: " + message_of(error));
  return status_of(error);
}

}  // namespace spantrain::inline distributed
