#include "kernels/collectives/link.h"

#ifdef SPANTRAIN_MPI

#include <mpi.h>

#include <algorithm>
#include <chrono>
#include <climits>
#include <cmath>
#include <mutex>
#include <thread>

namespace spantrain::kernels::link {
namespace {

// One thread at a time is in MPI, which every network's driver allows.
std::mutex in_mpi;
MPI_Comm failed_ranks = MPI_COMM_NULL;
MPI_Comm heartbeats = MPI_COMM_NULL;

// The latest heartbeat to each rank, which MPI reads until its request is complete.
std::vector<Heartbeat> sent_heartbeats;
std::vector<MPI_Request> heartbeat_requests;

// MPI moves data only while it is called, and its own wait spins. This wait yields the core to computing threads, and
// sleeps once the other rank is evidently busy. Each sleep is short compared with the time already waited.
bool await(std::span<MPI_Request> requests, double seconds = INFINITY) {
  using Clock = std::chrono::steady_clock;
  constexpr Clock::duration kMoment = std::chrono::milliseconds(1);
  const Waiting waiting(Awaited::ranks);
  for (const Clock::time_point start = Clock::now();;) {
    int done = 0;
    {
      const std::lock_guard lock(in_mpi);
      MPI_Testall(static_cast<int>(requests.size()), requests.data(), &done, MPI_STATUSES_IGNORE);
    }
    if (done != 0) return true;
    const Clock::duration waited = Clock::now() - start;
    if (std::chrono::duration<double>(waited).count() > seconds) return false;
    if (waited < kMoment) {
      std::this_thread::yield();
    } else {
      std::this_thread::sleep_for(std::min(waited / 32, kMoment));
    }
  }
}

}  // namespace

World connect() {
  int granted = 0;
  MPI_Init_thread(nullptr, nullptr, MPI_THREAD_SERIALIZED, &granted);
  ensure(granted >= MPI_THREAD_SERIALIZED, "this MPI library was built without support for threads");
  World joined;
  MPI_Comm_rank(MPI_COMM_WORLD, &joined.rank);
  MPI_Comm_size(MPI_COMM_WORLD, &joined.size);
  MPI_Comm machine = MPI_COMM_NULL;
  MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, joined.rank, MPI_INFO_NULL, &machine);
  MPI_Comm_rank(machine, &joined.local_rank);
  MPI_Comm_size(machine, &joined.local_size);
  MPI_Comm_free(&machine);
  MPI_Comm_dup(MPI_COMM_WORLD, &failed_ranks);
  MPI_Comm_dup(MPI_COMM_WORLD, &heartbeats);
  sent_heartbeats.resize(joined.size);
  heartbeat_requests.resize(joined.size, MPI_REQUEST_NULL);
  return joined;
}

void disconnect() {
  await(heartbeat_requests);
  const std::lock_guard lock(in_mpi);
  MPI_Finalize();
}

void abort(int status) {
  const std::lock_guard lock(in_mpi);
  MPI_Abort(MPI_COMM_WORLD, status);
}

bool meet_after_failure(double seconds) {
  MPI_Request request = MPI_REQUEST_NULL;
  {
    const std::lock_guard lock(in_mpi);
    MPI_Ibarrier(failed_ranks, &request);
  }
  return await({&request, 1}, seconds);
}

bool send_heartbeat(const Heartbeat& heartbeat, int to) {
  const std::lock_guard lock(in_mpi);
  int has_left = 0;
  MPI_Test(&heartbeat_requests[to], &has_left, MPI_STATUS_IGNORE);
  if (has_left == 0) return false;
  sent_heartbeats[to] = heartbeat;
  MPI_Isend(&sent_heartbeats[to], sizeof heartbeat, MPI_BYTE, to, 0, heartbeats, &heartbeat_requests[to]);
  return true;
}

std::optional<Heartbeat> receive_heartbeat() {
  // While this rank computes, only these calls move data, and a message or a new connection takes several.
  constexpr int kProbes = 4;
  const std::lock_guard lock(in_mpi);
  int has_come = 0;
  MPI_Status status;
  for (int probe = 0; probe < kProbes && has_come == 0; ++probe)
    MPI_Iprobe(MPI_ANY_SOURCE, 0, heartbeats, &has_come, &status);
  if (has_come == 0) return {};
  Heartbeat heartbeat;
  MPI_Recv(&heartbeat, sizeof heartbeat, MPI_BYTE, status.MPI_SOURCE, 0, heartbeats, MPI_STATUS_IGNORE);
  return heartbeat;
}

void exchange(Lane lane, std::span<const std::byte> out, int to, std::span<std::byte> in, int from) {
  constexpr std::size_t kMessageBytes = 4 << 20;
  const int tag = static_cast<int>(lane);
  while (!out.empty() || !in.empty()) {
    const auto sent = static_cast<int>(std::min(out.size(), kMessageBytes));
    const auto received = static_cast<int>(std::min(in.size(), kMessageBytes));
    MPI_Request requests[] = {MPI_REQUEST_NULL, MPI_REQUEST_NULL};
    {
      const std::lock_guard lock(in_mpi);
      if (received > 0) MPI_Irecv(in.data(), received, MPI_BYTE, from, tag, MPI_COMM_WORLD, &requests[0]);
      if (sent > 0) MPI_Isend(out.data(), sent, MPI_BYTE, to, tag, MPI_COMM_WORLD, &requests[1]);
    }
    await(requests);
    out = out.subspan(sent);
    in = in.subspan(received);
  }
}

void gather_all(std::span<const std::byte> own, std::span<const Index> sizes, std::span<std::byte> all) {
  ensure(all.size() <= INT_MAX, "{} bytes are too many for a message to all ranks", all.size());
  const std::vector<int> counts(sizes.begin(), sizes.end());
  std::vector<int> starts{0};
  for (const int count : counts) starts.push_back(starts.back() + count);
  MPI_Request request = MPI_REQUEST_NULL;
  {
    const std::lock_guard lock(in_mpi);
    MPI_Iallgatherv(own.data(), static_cast<int>(own.size()), MPI_BYTE, all.data(), counts.data(), starts.data(),
                    MPI_BYTE, MPI_COMM_WORLD, &request);
  }
  await({&request, 1});
}

}  // namespace spantrain::kernels::link

#else

namespace spantrain::kernels::link {

World connect() {
  throw InputError("this build has no MPI, so it runs on one rank only; install libopenmpi-dev and build again");
}

// A job of one rank never calls these.
void disconnect() {}
void abort(int) {}
bool meet_after_failure(double) { return true; }
bool send_heartbeat(const Heartbeat&, int) { return true; }
std::optional<Heartbeat> receive_heartbeat() { return {}; }
void exchange(Lane, std::span<const std::byte>, int, std::span<std::byte>, int) {}
void gather_all(std::span<const std::byte>, std::span<const Index>, std::span<std::byte>) {}

}  // namespace spantrain::kernels::link

#endif
