// Streams are as lazy as CUDA allows: work runs only when the host waits for it, so a missing wait shows.
#include <algorithm>
#include <deque>
#include <list>

#include "tests/cuda/emulator/internals.h"

struct CUstream_st {
  std::deque<std::function<void()>> queue;
  std::uint64_t begun = 0;  // pieces of work
  bool running = false;

  std::uint64_t end() const { return begun + queue.size(); }

  void run_until(std::uint64_t position) {
    if (begun >= position) return;
    spantrain::emulator::expect(!running, "a stream waits for itself");
    const spantrain::emulator::DeviceAccess access;
    running = true;
    for (; begun < position; ++begun) {
      queue.front()();
      queue.pop_front();
    }
    running = false;
  }
};

struct CUevent_st {
  cudaStream_t stream = nullptr;  // null until it is recorded
  std::uint64_t position = 0;

  bool pending() const { return stream != nullptr && stream->begun < position; }
  void wait() const {
    if (pending()) stream->run_until(position);
  }
};

namespace spantrain::emulator {
namespace {

// Never destroyed: static objects may still free device memory.
std::list<CUstream_st>& streams = *new std::list<CUstream_st>;
const DryRun* dry_run = nullptr;

CUstream_st& checked(cudaStream_t stream) {
  expect_device_is_set();
  expect(stream != nullptr, "the default stream is not ordered with ours");
  return *stream;
}

}  // namespace

void enqueue(cudaStream_t stream, std::function<void()> work) {
  CUstream_st& target = checked(stream);
  if (dry_run == nullptr) target.queue.push_back(std::move(work));
}

void drain(cudaStream_t stream) { checked(stream).run_until(stream->end()); }

DryRun::DryRun(Fill fill_download) : fill_download_(std::move(fill_download)) {
  expect(dry_run == nullptr, "dry runs do not nest");
  for (CUstream_st& stream : streams) drain(&stream);
  dry_run = this;
}

DryRun::~DryRun() { dry_run = nullptr; }
const DryRun* DryRun::active() { return dry_run; }

void DryRun::download(std::span<std::byte> to) const {
  std::fill(to.begin(), to.end(), std::byte{0});
  if (fill_download_) fill_download_(to);
}

}  // namespace spantrain::emulator

namespace emulator = spantrain::emulator;

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags) {
  emulator::expect_device_is_set();
  if (flags > cudaStreamNonBlocking) return emulator::refuse(cudaErrorInvalidValue, "unknown flags of a stream");
  *stream = &emulator::streams.emplace_back();
  return cudaSuccess;
}

cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* greatest) {
  *least = 0;
  *greatest = -5;
  return cudaSuccess;
}

// A priority is only a hint.
cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned flags, int /*priority*/) {
  return cudaStreamCreateWithFlags(stream, flags);
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  ++emulator::counts().host_waits;
  emulator::drain(stream);
  return cudaSuccess;
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags) {
  if (flags != 0) return emulator::refuse(cudaErrorInvalidValue, "unknown flags of a wait");
  emulator::enqueue(stream, [as_recorded_now = *event] { as_recorded_now.wait(); });
  return cudaSuccess;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags) {
  emulator::expect_device_is_set();
  emulator::expect(flags == cudaEventDisableTiming, "events here keep no time");
  *event = new CUevent_st;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  *event = {stream, emulator::checked(stream).end()};
  return cudaSuccess;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  if (event->pending()) ++emulator::counts().host_waits;
  event->wait();
  return cudaSuccess;
}
