// Collectives through NCCL, on a stream of their own.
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
#include "kernels/cuda/side_stream.cuh"

extern "C" {
[[gnu::weak]] decltype(ncclGetUniqueId) ncclGetUniqueId;
[[gnu::weak]] decltype(ncclCommInitRank) ncclCommInitRank;
[[gnu::weak]] decltype(ncclCommAbort) ncclCommAbort;
[[gnu::weak]] decltype(ncclCommGetAsyncError) ncclCommGetAsyncError;
[[gnu::weak]] decltype(ncclGetErrorString) ncclGetErrorString;
[[gnu::weak]] decltype(ncclAllGather) ncclAllGather;
[[gnu::weak]] decltype(ncclReduceScatter) ncclReduceScatter;
[[gnu::weak]] decltype(ncclAllReduce) ncclAllReduce;
[[gnu::weak]] decltype(ncclGroupStart) ncclGroupStart;
[[gnu::weak]] decltype(ncclGroupEnd) ncclGroupEnd;
[[gnu::weak]] decltype(ncclSend) ncclSend;
[[gnu::weak]] decltype(ncclRecv) ncclRecv;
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
  CollectiveStream() = default;

  // At exit, NCCL's own threads must end before the runtime does. Unlike destroying, aborting waits for no other rank.
  ~CollectiveStream() {
    watcher_ = {};
    abort_(communicator_);
  }
  CollectiveStream(const CollectiveStream&) = delete;
  CollectiveStream& operator=(const CollectiveStream&) = delete;

  static CollectiveStream& the_one() {
    static CollectiveStream one;
    return one;
  }

  // Takes the arguments of either queue().
  template <class... Arguments>
  Pending start(const Arguments&... arguments) {
    return side_.start([&](cudaStream_t on) { check_nccl(queue(on, arguments...), "to start a collective"); });
  }

 private:
  ncclResult_t queue(cudaStream_t on, Collective collective, const View& whole) const {
    static auto* const gather = SPANTRAIN_NCCL(ncclAllGather);
    static auto* const scatter = SPANTRAIN_NCCL(ncclReduceScatter);
    static auto* const reduce = SPANTRAIN_NCCL(ncclAllReduce);
    const Index part = whole.columns / world().size;
    std::byte* own = whole.slice_columns({world().rank * part, (world().rank + 1) * part}).data;
    if (collective == Collective::all_gather)
      return gather(own, whole.data, part * size_of(whole.dtype), ncclUint8, communicator_, on);
    if (collective == Collective::reduce_scatter)
      return scatter(whole.data, own, part, ncclFloat32, ncclSum, communicator_, on);
    return reduce(whole.data, whole.data, whole.columns, ncclFloat32, ncclSum, communicator_, on);
  }

  // NCCL carries out the calls of a group together, so none waits for an earlier one.
  ncclResult_t queue(cudaStream_t on, const std::vector<Exchange>& exchanges) const {
    static auto* const open = SPANTRAIN_NCCL(ncclGroupStart);
    static auto* const close = SPANTRAIN_NCCL(ncclGroupEnd);
    static auto* const send = SPANTRAIN_NCCL(ncclSend);
    static auto* const receive = SPANTRAIN_NCCL(ncclRecv);
    const auto bytes = [](const View& view) { return view.size() * size_of(view.dtype); };
    check_nccl(open(), "to start an exchange");
    for (const auto& [sent, to, received, from] : exchanges) {
      if (!sent.empty()) check_nccl(send(sent.data, bytes(sent), ncclUint8, to, communicator_, on), "to send");
      if (!received.empty())
        check_nccl(receive(received.data, bytes(received), ncclUint8, from, communicator_, on), "to receive");
    }
    return close();
  }

  decltype(ncclCommAbort)* abort_ = SPANTRAIN_NCCL(ncclCommAbort);
  ncclComm_t communicator_ = join_communicator();
  SideStream side_;
  std::jthread watcher_{watch_communicator, communicator_};
};

}  // namespace
}  // namespace cuda

Pending start_on_cuda(Collective collective, View whole) {
  const Waiting waiting(Awaited::gpu);  // NCCL spins while it connects
  return cuda::CollectiveStream::the_one().start(collective, whole);
}

Pending exchange_on_cuda(const std::vector<Exchange>& exchanges) {
  const Waiting waiting(Awaited::gpu);  // NCCL spins while it connects
  return cuda::CollectiveStream::the_one().start(exchanges);
}

}  // namespace spantrain::kernels
