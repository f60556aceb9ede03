// A collective reads its input at once, after only what its stream was told to wait for, and writes its result as late
// as it can. So a missing wait on either side gives wrong numbers. Calls that differ between ranks are a fault, where
// NCCL would hang or mix data up.
#include <nccl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <string>
#include <vector>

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
