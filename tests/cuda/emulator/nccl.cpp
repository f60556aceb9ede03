// A collective reads its input at once, after only what its stream was told to wait for, and writes its result as late
// as it can. So a missing wait on either side gives wrong numbers. Calls that differ between ranks are a fault, where
// NCCL would hang or mix data up.
#include <nccl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "kernels/collectives/link.h"
#include "kernels/collectives/world.h"
#include "tests/cuda/emulator/internals.h"

struct ncclComm {
  size_t ranks;
  size_t rank;
  int calls = 0;
};

namespace spantrain::emulator {
namespace {

bool network_is_down() { return std::getenv("SPANTRAIN_EMULATED_NETWORK_FAULT") != nullptr; }

size_t bytes_of(size_t count, ncclDataType_t type) { return count * (type == ncclFloat32 ? sizeof(float) : 1); }

void expect_same_on_all_ranks(const std::string& call) {
  const std::vector<std::string> calls = gather_from_ranks(call);
  for (size_t rank = 0; rank < calls.size(); ++rank) {
    expect(calls[rank] == call, "NCCL: rank {} is at {}, and rank {} at {}", world().rank, call, rank, calls[rank]);
  }
}

// The smaller buffer lies apart from the larger one, or is this rank's own part of it.
struct CollectiveCall {
  const char* name;
  const void* from;
  size_t from_count;
  void* to;
  size_t to_count;
  ncclDataType_t type;
  bool sums;
};

void expect_apart_or_in_place(const CollectiveCall& call, size_t rank) {
  const auto from = reinterpret_cast<size_t>(call.from);
  const auto to = reinterpret_cast<size_t>(call.to);
  const size_t from_bytes = bytes_of(call.from_count, call.type);
  const size_t to_bytes = bytes_of(call.to_count, call.type);
  const bool in_place = from_bytes == to_bytes  ? from == to
                        : from_bytes < to_bytes ? from == to + rank * from_bytes
                                                : to == from + rank * to_bytes;
  expect(in_place || from + from_bytes <= to || to + to_bytes <= from, "{}: the buffers overlap, but not in place",
         call.name);
}

std::string sum_of_inputs(const std::vector<std::string>& inputs, size_t first, size_t count) {
  std::vector<float> sums(count);
  std::vector<float> terms(count);
  for (const std::string& input : inputs) {
    std::memcpy(terms.data(), input.data() + first * sizeof(float), count * sizeof(float));
    for (size_t i = 0; i < count; ++i) sums[i] += terms[i];
  }
  return {reinterpret_cast<const char*>(sums.data()), count * sizeof(float)};
}

ncclResult_t run_collective(const CollectiveCall& call, ncclComm_t communicator, cudaStream_t stream) {
  if (communicator == nullptr || (call.sums && call.type != ncclFloat32)) return ncclInvalidArgument;
  expect_device_memory(call.from, bytes_of(call.from_count, call.type), call.name);
  expect_device_memory(call.to, bytes_of(call.to_count, call.type), call.name);
  expect_apart_or_in_place(call, communicator->rank);
  expect_same_on_all_ranks(fmt::format("call {}, {} of {} elements of type {}", communicator->calls++, call.name,
                                       call.from_count, static_cast<int>(call.type)));
  while (network_is_down()) pause();

  std::string own(bytes_of(call.from_count, call.type), '\0');
  enqueue(stream, [&] {
    std::memcpy(own.data(), call.from, own.size());
    fill_with_nans(call.to, bytes_of(call.to_count, call.type));
  });
  drain(stream);
  const std::vector<std::string> inputs = gather_from_ranks(own);
  std::string result;
  if (call.sums) {
    result =
        sum_of_inputs(inputs, call.to_count < call.from_count ? communicator->rank * call.to_count : 0, call.to_count);
  } else {
    for (const std::string& input : inputs) result += input;
  }
  enqueue(stream, [to = call.to, result] { std::memcpy(to, result.data(), result.size()); });
  return ncclSuccess;
}

struct Message {
  void* data;
  size_t bytes;
  int peer;
};

// The calls since ncclGroupStart().
struct CallGroup {
  std::vector<Message> sends, receives;
  cudaStream_t stream = nullptr;
};
std::optional<CallGroup> open_group;

ncclResult_t add_to_group(std::vector<Message> CallGroup::*list, const Message& message, ncclComm_t communicator,
                          cudaStream_t stream) {
  if (communicator == nullptr || message.peer < 0 || message.peer >= world().size) return ncclInvalidArgument;
  expect(open_group.has_value(), "NCCL: outside a group, a send or a receive would block its stream");
  expect_device_memory(message.data, message.bytes, "ncclSend or ncclRecv");
  ((*open_group).*list).push_back(message);
  open_group->stream = stream;
  return ncclSuccess;
}

// Pairs the i-th send with the i-th receive, which is stricter than NCCL.
void run_group(const CallGroup& group) {
  using kernels::link::exchange;
  using kernels::link::Lane;
  expect(group.sends.size() == group.receives.size(), "NCCL: the emulator needs a receive for each send");
  if (group.sends.empty()) return;
  while (network_is_down()) pause();
  std::vector<std::vector<std::byte>> sent;
  enqueue(group.stream, [&] {
    for (const Message& send : group.sends)
      sent.emplace_back(static_cast<std::byte*>(send.data), static_cast<std::byte*>(send.data) + send.bytes);
    for (const Message& receive : group.receives) fill_with_nans(receive.data, receive.bytes);
  });
  drain(group.stream);
  for (size_t i = 0; i < sent.size(); ++i) {
    const Message &send = group.sends[i], &receive = group.receives[i];
    size_t coming = 0;
    exchange(Lane::tensors, std::as_bytes(std::span(&send.bytes, 1)), send.peer,
             std::as_writable_bytes(std::span(&coming, 1)), receive.peer);
    expect(coming == receive.bytes, "NCCL: rank {} sends {} bytes, and rank {} receives {}", receive.peer, coming,
           world().rank, receive.bytes);
    std::vector<std::byte> received(coming);
    exchange(Lane::tensors, sent[i], send.peer, received, receive.peer);
    enqueue(group.stream, [to = receive.data, received] { std::memcpy(to, received.data(), received.size()); });
  }
}

}  // namespace
}  // namespace spantrain::emulator

const char* ncclGetErrorString(ncclResult_t result) {
  return result == ncclRemoteError    ? "a network error"
         : result == ncclInvalidUsage ? "invalid usage"
                                      : "invalid argument";
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* id) {
  *id = {};
  fmt::format_to(id->internal, "the id that process {} made", getpid());
  return ncclSuccess;
}

ncclResult_t ncclCommInitRank(ncclComm_t* communicator, int ranks, ncclUniqueId id, int rank) {
  namespace emulator = spantrain::emulator;
  const spantrain::World& job = spantrain::world();
  if (ranks != job.size || rank != job.rank || id.internal[0] == '\0') return ncclInvalidArgument;
  emulator::expect_same_on_all_ranks(fmt::format("ncclCommInitRank with {}", id.internal));
  std::vector<std::string> gpus = spantrain::gather_from_ranks(std::to_string(emulator::current_device()));
  std::ranges::sort(gpus);
  if (std::ranges::adjacent_find(gpus) != gpus.end()) return ncclInvalidUsage;
  *communicator = new ncclComm{static_cast<size_t>(ranks), static_cast<size_t>(rank)};
  return ncclSuccess;
}

ncclResult_t ncclCommAbort(ncclComm_t communicator) {
  delete communicator;
  return ncclSuccess;
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t, ncclResult_t* state) {
  *state = spantrain::emulator::network_is_down() ? ncclRemoteError : ncclSuccess;
  return ncclSuccess;
}

ncclResult_t ncclAllGather(const void* from, void* to, size_t sent, ncclDataType_t type, ncclComm_t communicator,
                           cudaStream_t stream) {
  return spantrain::emulator::run_collective({"ncclAllGather", from, sent, to, sent * communicator->ranks, type, false},
                                             communicator, stream);
}

ncclResult_t ncclReduceScatter(const void* from, void* to, size_t received, ncclDataType_t type, ncclRedOp_t,
                               ncclComm_t communicator, cudaStream_t stream) {
  return spantrain::emulator::run_collective(
      {"ncclReduceScatter", from, received * communicator->ranks, to, received, type, true}, communicator, stream);
}

ncclResult_t ncclAllReduce(const void* from, void* to, size_t count, ncclDataType_t type, ncclRedOp_t,
                           ncclComm_t communicator, cudaStream_t stream) {
  return spantrain::emulator::run_collective({"ncclAllReduce", from, count, to, count, type, true}, communicator,
                                             stream);
}

ncclResult_t ncclSend(const void* from, size_t count, ncclDataType_t type, int peer, ncclComm_t communicator,
                      cudaStream_t stream) {
  namespace emulator = spantrain::emulator;
  return emulator::add_to_group(&emulator::CallGroup::sends,
                                {const_cast<void*>(from), emulator::bytes_of(count, type), peer}, communicator, stream);
}

ncclResult_t ncclRecv(void* to, size_t count, ncclDataType_t type, int peer, ncclComm_t communicator,
                      cudaStream_t stream) {
  namespace emulator = spantrain::emulator;
  return emulator::add_to_group(&emulator::CallGroup::receives, {to, emulator::bytes_of(count, type), peer},
                                communicator, stream);
}

ncclResult_t ncclGroupStart() {
  if (spantrain::emulator::open_group) return ncclInvalidUsage;
  spantrain::emulator::open_group.emplace();
  return ncclSuccess;
}

ncclResult_t ncclGroupEnd() {
  if (!spantrain::emulator::open_group) return ncclInvalidUsage;
  spantrain::emulator::run_group(*std::exchange(spantrain::emulator::open_group, std::nullopt));
  return ncclSuccess;
}
