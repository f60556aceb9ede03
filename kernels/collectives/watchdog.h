// Ends a job in which a rank is stuck or cut off. A thread of each rank exchanges heartbeats with rank 0, whatever the
// rank is doing, so a rank that only takes long is never taken for a lost one.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <thread>
#include <vector>

#include "kernels/collectives/activity.h"

namespace spantrain::inline runtime {

// The exit status of a job that has lost a rank. It is 128 + SIGALRM, since scripts requeue a job that a signal ended.
inline constexpr int kLostRankStatus = 142;

// In seconds. Any thread may set it at any time.
inline constexpr double kDefaultRankTimeout = 600;
inline constexpr double kLeastRankTimeout = 1;
void set_rank_timeout(double seconds);

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {

// What one rank knows of another, or of itself.
struct RankHealth {
  int rank = 0;
  std::string host;
  double silent_seconds = 0;  // since its last heartbeat
  Activity activity{};        // in that heartbeat
  bool has_left = false;
};

// Says which ranks hold the job up, if they have done so for `timeout` seconds. `ranks` are all of the job's.
std::optional<std::string> find_hang(std::span<const RankHealth> ranks, double timeout);

class Watchdog {
 public:
  // Watches the calling thread. `hosts` has the name of each rank's machine.
  explicit Watchdog(std::span<const std::string> hosts);

  // Collective. Stops watching, and receives every heartbeat that is on its way, as MPI requires before it ends.
  void leave();

 private:
  void check(double seconds);
  void receive_heartbeats();

  ActivityMeter meter_;
  // Rank 0 knows all ranks, itself first. Any other rank knows only rank 0.
  std::vector<RankHealth> known_;
  std::jthread thread_;
};

// Runs `work`, for which the ranks meet but cannot exchange heartbeats, and ends the job if that takes too long.
// `purpose` completes "waited for the other ranks to".
void with_time_limit(const char* purpose, const std::function<void()>& work);

}  // namespace spantrain::kernels
