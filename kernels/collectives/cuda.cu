// Collectives through NCCL, on a stream of their own. Events order it with the kernels' stream, so the host never
// waits.
#include <nccl.h>

#include <condition_variable>
#include <cstring>
#include <mutex>
#include <thread>
#include <vector>

#include "kernels/collectives/transport.h"
#include "kernels/collectives/watchdog.h"
#include "kernels/collectives/world.h"
#include "kernels/cuda/library.cuh"
#include "kernels/cuda/runtime.cuh"

extern "C" {
[[gnu::weak]] decltype(ncclGetUniqueId) ncclGetUniqueId;
[[gnu::weak]] decltype(ncclCommInitRank) ncclCommInitRank;
[[gnu::weak]] decltype(ncclCommAbort) ncclCommAbort;
[[gnu::weak]] decltype(ncclCommGetAsyncError) ncclCommGetAsyncError;
[[gnu::weak]] decltype(ncclGetErrorString) ncclGetErrorString;
[[gnu::weak]] decltype(ncclAllGather) ncclAllGather;
[[gnu::weak]] decltype(ncclReduceScatter) ncclReduceScatter;
[[gnu::weak]] decltype(ncclAllReduce) ncclAllReduce;
}

namespace spantrain::kernels {
namespace cuda {
namespace {

constexpr SharedLibrary kNccl{"NCCL", "libnccl", NCCL_MAJOR};
#define SPANTRAIN_NCCL(function) kNccl.find(function, #function)

std::string nccl_failure(ncclResult_t status, const char* where) {
  return fmt::format(
      "NCCL failed {}: {}; every rank needs a GPU of its own, and must see its machine's others. NCCL_DEBUG=WARN tells "
      "more",
      where, SPANTRAIN_NCCL(ncclGetErrorString)(status));
}

void check_nccl(ncclResult_t status, const char* where) {
  if (status != ncclSuccess) throw Error("{}", nccl_failure(status, where));
}

// The first rank makes the id, and MPI brings it to the others.
ncclComm_t join_communicator() {
  ncclUniqueId id{};
  if (world().rank == 0) check_nccl(SPANTRAIN_NCCL(ncclGetUniqueId)(&id), "to start");
  std::memcpy(&id, broadcast({id.internal, sizeof id}).data(), sizeof id);
  ncclComm_t communicator = nullptr;
  check_nccl(SPANTRAIN_NCCL(ncclCommInitRank)(&communicator, world().size, id, world().rank), "to connect the ranks");
  return communicator;
}

// After a network fault a collective never ends, and the host would wait for it for ever. Only polling NCCL reveals the
// fault.
void watch_communicator(const std::stop_token& stop, ncclComm_t communicator) {
  auto* const ask = SPANTRAIN_NCCL(ncclCommGetAsyncError);
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any never;
  while (!never.wait_for(lock, stop, std::chrono::seconds(2), [&] { return stop.stop_requested(); })) {
    ncclResult_t state = ncclSuccess;
    if (ask(communicator, &state) != ncclSuccess || state == ncclSuccess) continue;
    const std::string failure = nccl_failure(state, "on the way");
    abort_ranks(fmt::format("spantrain: error: rank {} on {}: {}", world().rank, host_name(), failure),
                kLostRankStatus);
  }
}

class CollectiveStream {
 public:
  CollectiveStream() {
    // The stream gets high priority: a collective's few blocks should not queue behind a kernel's many.
    int least = 0;
    int greatest = 0;
    check(cudaDeviceGetStreamPriorityRange(&least, &greatest), "cudaDeviceGetStreamPriorityRange");
    check(cudaStreamCreateWithPriority(&stream_, cudaStreamNonBlocking, greatest), "cudaStreamCreateWithPriority");
  }

  // At exit, NCCL's own threads must end before the runtime does. Unlike destroying, aborting waits for no other rank.
  ~CollectiveStream() {
    watcher_ = {};
    abort_(communicator_);
  }
  CollectiveStream(const CollectiveStream&) = delete;
  CollectiveStream& operator=(const CollectiveStream&) = delete;

  Pending start(Collective collective, const View& whole) {
    cudaEvent_t event = take_event();
    // A stream waits for an event as it is at the time of the call, so one event can serve both ways.
    check(cudaEventRecord(event, stream()), "cudaEventRecord");
    check(cudaStreamWaitEvent(stream_, event), "cudaStreamWaitEvent");
    check_nccl(queue(collective, whole), "to start a collective");
    check(cudaEventRecord(event, stream_), "cudaEventRecord");
    return Pending([this, event] {
      cudaStreamWaitEvent(stream(), event);  // it fails only after a fault that the next checked call reports
      idle_events_.push_back(event);
    });
  }

 private:
  cudaEvent_t take_event() {
    cudaEvent_t event = nullptr;
    if (idle_events_.empty()) {
      check(cudaEventCreateWithFlags(&event, cudaEventDisableTiming), "cudaEventCreateWithFlags");
    } else {
      event = idle_events_.back();
      idle_events_.pop_back();
    }
    return event;
  }

  ncclResult_t queue(Collective collective, const View& whole) const {
    static auto* const gather = SPANTRAIN_NCCL(ncclAllGather);
    static auto* const scatter = SPANTRAIN_NCCL(ncclReduceScatter);
    static auto* const reduce = SPANTRAIN_NCCL(ncclAllReduce);
    const Index part = whole.columns / world().size;
    std::byte* own = whole.slice_columns({world().rank * part, (world().rank + 1) * part}).data;
    if (collective == Collective::all_gather)
      return gather(own, whole.data, part * size_of(whole.dtype), ncclUint8, communicator_, stream_);
    if (collective == Collective::reduce_scatter)
      return scatter(whole.data, own, part, ncclFloat32, ncclSum, communicator_, stream_);
    return reduce(whole.data, whole.data, whole.columns, ncclFloat32, ncclSum, communicator_, stream_);
  }

  decltype(ncclCommAbort)* abort_ = SPANTRAIN_NCCL(ncclCommAbort);
  ncclComm_t communicator_ = join_communicator();
  cudaStream_t stream_ = nullptr;
  std::vector<cudaEvent_t> idle_events_;
  std::jthread watcher_{watch_communicator, communicator_};
};

}  // namespace
}  // namespace cuda

Pending start_on_cuda(Collective collective, View whole) {
  const Waiting waiting(Awaited::gpu);  // NCCL spins while it connects
  static cuda::CollectiveStream stream;
  return stream.start(collective, whole);
}

}  // namespace spantrain::kernels
