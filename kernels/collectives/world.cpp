#include "kernels/collectives/world.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <optional>

#include "kernels/collectives/link.h"
#include "kernels/collectives/watchdog.h"

namespace spantrain::inline runtime {
namespace {

World the_world;
std::atomic<bool> connected = false;
std::optional<kernels::Watchdog> watchdog;

// mpirun's variable comes first: inside a Slurm job it starts its own helpers with srun, and passes on their variables.
// A batch script that uses no launcher has none of these.
std::optional<int> announced_ranks() {
  for (const char* name : {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"}) {
    if (const char* value = std::getenv(name)) return std::atoi(value);
  }
  return std::nullopt;
}

bool launcher_connects_ranks() {
  return std::ranges::any_of(std::initializer_list<const char*>{"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"},
                             [](const char* name) { return std::getenv(name) != nullptr; });
}

// [ranks, values.size()]
template <class T>
std::vector<T> of_every_rank(std::span<const T> values) {
  if (the_world.size == 1) return {values.begin(), values.end()};
  std::vector<T> all(values.size() * the_world.size);
  const std::vector<Index> sizes(the_world.size, static_cast<Index>(values.size_bytes()));
  kernels::link::gather_all(std::as_bytes(values), sizes, std::as_writable_bytes(std::span(all)));
  return all;
}

template <class T>
std::vector<T> of_every_rank(T value) {
  return of_every_rank(std::span<const T>(&value, 1));
}

// Every rank adds in the order of ranks.
template <class T>
void add_up_ranks(std::span<T> values) {
  const std::vector<T> all = of_every_rank(std::span<const T>(values));
  std::copy_n(all.begin(), values.size(), values.begin());
  for (std::size_t i = values.size(); i < all.size(); ++i) values[i % values.size()] += all[i];
}

}  // namespace

const World& world() { return the_world; }

int launcher_rank() {
  if (announced_ranks().value_or(2) <= 1) return 0;
  for (const char* name : {"OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"}) {
    if (const char* value = std::getenv(name)) return std::atoi(value);
  }
  const char* task = std::getenv("SLURM_PROCID");
  return task != nullptr && announced_ranks() ? std::atoi(task) : 0;
}

std::string host_name() {
  std::array<char, 256> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

void start_ranks() {
  constexpr const char* kCure = "use Open MPI's mpirun, or srun --mpi=pmix";
  const std::optional<int> announced = announced_ranks();
  if (connected || (announced ? *announced <= 1 : !launcher_connects_ranks())) return;
  require(launcher_connects_ranks(), "srun started {} tasks that cannot reach each other; {}", announced.value_or(1),
          kCure);
  kernels::with_time_limit("start", [] {
    the_world = kernels::link::connect();
    connected = true;
    watchdog.emplace(gather_from_ranks(host_name()));
  });
  require(announced.value_or(the_world.size) == the_world.size, "the launcher started {} ranks, but MPI sees {}; {}",
          announced.value_or(1), the_world.size, kCure);
}

void finish_ranks() {
  if (!connected) return;
  on_any_rank(false);
  kernels::with_time_limit("end", [] {
    watchdog->leave();
    connected = false;
    kernels::link::disconnect();
  });
}

bool all_ranks_fail(double seconds) { return !connected || kernels::link::meet_after_failure(seconds); }

void abort_ranks(std::string_view message, int status) {
  // Printing may block on a file system, and MPI on a network that is down.
  static std::atomic<int> exit_status;
  exit_status = status;
  std::signal(SIGALRM, [](int) { std::_Exit(exit_status); });
  alarm(5);
  if (!message.empty()) std::fputs(fmt::format("{}\n", message).c_str(), stderr);
  std::fflush(nullptr);
  if (connected) kernels::link::abort(status);
  std::_Exit(status);
}

void sum_over_ranks(std::span<double> values) { add_up_ranks(values); }

void sum_over_ranks(std::span<Index> values) { add_up_ranks(values); }

double max_over_ranks(double value) { return std::ranges::max(of_every_rank(value)); }

Index min_over_ranks(Index value) { return std::ranges::min(of_every_rank(value)); }

bool on_any_rank(bool condition) { return max_over_ranks(condition ? 1 : 0) > 0; }

std::string broadcast(std::string bytes) {
  if (the_world.rank != 0) bytes.clear();
  return std::move(gather_from_ranks(bytes).front());
}

std::vector<std::string> gather_from_ranks(std::string_view bytes) {
  if (the_world.size == 1) return {std::string(bytes)};
  const std::vector<Index> sizes = of_every_rank<Index>(std::ssize(bytes));
  std::string all(std::accumulate(sizes.begin(), sizes.end(), Index{0}), '\0');
  kernels::link::gather_all(std::as_bytes(std::span(bytes)), sizes, std::as_writable_bytes(std::span(all)));
  std::vector<std::string> by_rank;
  Index start = 0;
  for (const Index size : sizes) {
    by_rank.push_back(all.substr(start, size));
    start += size;
  }
  return by_rank;
}

std::vector<float> join_on_first_rank(std::vector<float> piece) {
  using kernels::link::Lane;
  const std::vector<Index> sizes = of_every_rank<Index>(std::ssize(piece));
  if (the_world.rank != 0) {
    kernels::link::exchange(Lane::host, std::as_bytes(std::span(piece)), 0, {}, 0);
    return {};
  }
  piece.reserve(std::accumulate(sizes.begin(), sizes.end(), Index{0}));
  for (int rank = 1; rank < the_world.size; ++rank) {
    piece.resize(piece.size() + sizes[rank]);
    kernels::link::exchange(Lane::host, {}, rank, std::as_writable_bytes(std::span(piece).last(sizes[rank])), rank);
  }
  return piece;
}

}  // namespace spantrain::inline runtime
