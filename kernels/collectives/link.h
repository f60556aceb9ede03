// A thin wrapper around MPI. Any thread may call these functions, and they sleep during a long wait. A failure ends the
// job.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>

#include "kernels/collectives/activity.h"
#include "kernels/collectives/world.h"

namespace spantrain::kernels::link {

World connect();
void disconnect();
void abort(int status);
// A barrier that no other call can be mistaken for. False if a rank has not come in time.
bool meet_after_failure(double seconds);

struct Heartbeat {
  int rank = 0;  // the sender
  Activity activity;
  bool is_last = false;
};

// These two never wait for another rank. Sending fails while the previous heartbeat to that rank has not left.
bool send_heartbeat(const Heartbeat& heartbeat, int to);
std::optional<Heartbeat> receive_heartbeat();

// Messages keep their order within a lane. Each lane is for one thread.
enum class Lane : std::uint8_t { host, tensors };

// Sends `out` while it receives `in`. Either may be empty, or longer than an int can count.
void exchange(Lane lane, std::span<const std::byte> out, int to, std::span<std::byte> in, int from);

// Fills `all` with every rank's bytes, end to end. Rank r brings sizes[r].
void gather_all(std::span<const std::byte> own, std::span<const Index> sizes, std::span<std::byte> all);

}  // namespace spantrain::kernels::link
