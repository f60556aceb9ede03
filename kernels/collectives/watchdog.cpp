#include "kernels/collectives/watchdog.h"

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <mutex>

#include "core/stopwatch.h"
#include "core/text.h"
#include "core/units.h"
#include "kernels/collectives/link.h"

namespace spantrain::inline runtime {
namespace {

std::atomic<double> rank_timeout = kDefaultRankTimeout;

}  // namespace

void set_rank_timeout(double seconds) { rank_timeout = seconds; }

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {
namespace {

constexpr std::chrono::duration<double> kHeartbeatInterval{0.25};
// The other ranks wait this much longer than rank 0, which knows more and so should be the one to report.
constexpr double kGraceSeconds = 2;
// MPI may take seconds to start on a healthy cluster.
constexpr double kLeastSecondsToMeet = 30;

// Calls tick(seconds since the last call) at every interval. Time for which the process was suspended does not count,
// so a job survives `scontrol suspend`.
std::jthread start_ticking(std::function<void(double)> tick) {
  return std::jthread([tick = std::move(tick)](const std::stop_token& stop) {
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any never;
    for (Stopwatch clock; !never.wait_for(lock, stop, kHeartbeatInterval, [&] { return stop.stop_requested(); });) {
      const double seconds = std::min(clock.seconds(), 2 * kHeartbeatInterval.count());
      clock = {};
      tick(seconds);
    }
  });
}

[[noreturn]] void end_hung_job(const std::string& reason) {
  abort_ranks(fmt::format("spantrain: error: {}. If such a wait is normal, raise rank_timeout", reason),
              kLostRankStatus);
}

// For example "rank 2 on node-a, rank 3 on node-a". Empty if no rank is chosen.
std::string name_ranks(std::span<const RankHealth> ranks, const std::function<bool(const RankHealth&)>& is_chosen) {
  constexpr std::size_t kMostNamed = 8;
  std::vector<std::string> names;
  for (const RankHealth& health : ranks) {
    if (is_chosen(health)) names.push_back(fmt::format("rank {} on {}", health.rank, health.host));
  }
  if (names.size() <= kMostNamed) return join(names, ", ");
  const std::size_t more = names.size() - kMostNamed;
  names.resize(kMostNamed);
  return fmt::format("{} and {} more", join(names, ", "), more);
}

std::optional<std::string> find_silence(std::span<const RankHealth> ranks, int listener, double timeout) {
  if (std::ranges::max(ranks, {}, &RankHealth::silent_seconds).silent_seconds < timeout) return {};
  // The ranks of one machine fall silent together, but not in the same instant.
  const std::string names =
      name_ranks(ranks, [timeout](const RankHealth& health) { return health.silent_seconds > timeout / 2; });
  return fmt::format(
      "no heartbeat from {} has reached rank {} for {}: a process is stopped, or a machine or the "
      "network is down",
      names, listener, format_duration(timeout));
}

}  // namespace

std::optional<std::string> find_hang(std::span<const RankHealth> ranks, double timeout) {
  if (std::optional<std::string> silence = find_silence(ranks, 0, timeout)) return silence;
  const auto is_idle = [timeout](const RankHealth& health) { return health.activity.idle_seconds >= timeout; };
  const auto name_idle_ranks = [&](Awaited what) {
    return name_ranks(ranks,
                      [&](const RankHealth& health) { return is_idle(health) && health.activity.awaited == what; });
  };
  if (const std::string names = name_idle_ranks(Awaited::nothing); !names.empty()) {
    return fmt::format("{} made no progress for {}, without waiting for another rank: a file system may not answer",
                       names, format_duration(timeout));
  }
  // A rank that waits is fine for as long as any rank works.
  if (!std::ranges::all_of(ranks, is_idle)) return {};
  if (const std::string names = name_idle_ranks(Awaited::gpu); !names.empty()) {
    return fmt::format("{} waited for a GPU for {}: a GPU, or the network between the GPUs, does not answer", names,
                       format_duration(timeout));
  }
  return fmt::format("{} waited for each other for {}: a link between two of them may be down",
                     name_idle_ranks(Awaited::ranks), format_duration(timeout));
}

Watchdog::Watchdog(std::span<const std::string> hosts) {
  for (int rank = 0; rank < (world().rank == 0 ? world().size : 1); ++rank) known_.push_back({rank, hosts[rank]});
  thread_ = start_ticking([this](double seconds) { check(seconds); });
}

void Watchdog::receive_heartbeats() {
  while (const std::optional<link::Heartbeat> heartbeat = link::receive_heartbeat()) {
    RankHealth& health = known_[heartbeat->rank];
    health.silent_seconds = 0;
    health.activity = heartbeat->activity;
    health.has_left = heartbeat->is_last;
  }
}

void Watchdog::check(double seconds) {
  const int own_rank = world().rank;
  const Activity activity = meter_.read(seconds);
  for (RankHealth& health : known_) {
    if (health.rank == own_rank) {
      health.activity = activity;
    } else if (!health.has_left) {
      health.silent_seconds += seconds;
      link::send_heartbeat({own_rank, activity, false}, health.rank);
    }
  }
  receive_heartbeats();
  const std::optional<std::string> hang =
      own_rank == 0 ? find_hang(known_, rank_timeout) : find_silence(known_, own_rank, rank_timeout + kGraceSeconds);
  if (hang) end_hung_job(*hang);
}

void Watchdog::leave() {
  thread_ = {};
  const int own_rank = world().rank;
  const auto receive_until = [this](const std::function<bool()>& is_done) {
    for (; !is_done(); receive_heartbeats()) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  };
  const std::span<const RankHealth> others = std::span(known_).subspan(own_rank == 0 ? 1 : 0);
  for (const RankHealth& other : others)
    receive_until([&] { return link::send_heartbeat({own_rank, {}, true}, other.rank); });
  receive_until([others] { return std::ranges::all_of(others, &RankHealth::has_left); });
}

void with_time_limit(const char* purpose, const std::function<void()>& work) {
  const std::jthread timer = start_ticking([purpose, waited = 0.0](double seconds) mutable {
    waited += seconds;
    const double limit = std::max(rank_timeout.load(), kLeastSecondsToMeet);
    if (waited < limit) return;
    end_hung_job(
        fmt::format("rank {} waited {} for the other ranks to {}", launcher_rank(), format_duration(limit), purpose));
  });
  work();
}

}  // namespace spantrain::kernels
