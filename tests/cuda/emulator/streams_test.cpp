// Work runs as late as it may, so that a missing wait gives wrong results.
#include "tests/cuda/emulator/test_rig.h"

namespace spantrain::testing {
namespace {

cudaEvent_t event_after(cudaStream_t stream) {
  cudaEvent_t event = nullptr;
  REQUIRE(cudaEventCreateWithFlags(&event, cudaEventDisableTiming) == cudaSuccess);
  REQUIRE(cudaEventRecord(event, stream) == cudaSuccess);
  return event;
}

TEST_CASE("pinned memory is read and written only when the host waits") {
  int* host = pinned<int>(2);
  int* device = on_device<int>(1);
  host[0] = 1;
  host[1] = 0;
  emulator::counts() = {};
  cudaMemcpyAsync(device, &host[0], 4, cudaMemcpyHostToDevice, test_stream());
  cudaEvent_t read = event_after(test_stream());
  cudaMemcpyAsync(&host[1], device, 4, cudaMemcpyDeviceToHost, test_stream());
  host[0] = 2;  // too early
  cudaEventSynchronize(read);
  host[0] = 3;
  CHECK(host[1] == 0);
  cudaStreamSynchronize(test_stream());
  CHECK(host[1] == 2);
  CHECK(emulator::counts().host_waits == 2);
  CHECK(emulator::counts().bytes_to_device == 4);
  CHECK(emulator::counts().bytes_to_host == 4);
}

TEST_CASE("a stream sees another's work only through an event") {
  for (const bool wait : {true, false}) {
    int* value = uploaded<int>({1});
    cudaStreamSynchronize(test_stream());
    cudaStream_t other = new_stream();
    cudaMemsetAsync(value, 0, 4, other);
    if (wait) cudaStreamWaitEvent(test_stream(), event_after(other));
    CHECK(downloaded(value, 1)[0] == (wait ? 0 : 1));
  }
}

TEST_CASE("a dry run counts launches over terabytes, and runs none") {
  constexpr size_t kTerabyte = size_t{1} << 40;
  int* value = uploaded<int>({1});
  void* block = nullptr;
  CHECK(cudaMallocAsync(&block, kTerabyte, test_stream()) == cudaErrorMemoryAllocation);
  emulator::counts() = {};
  {
    const emulator::DryRun dry;
    for (int turn = 0; turn < 3; ++turn) {
      auto* huge = on_device<unsigned char>(3 * kTerabyte);
      CHECK(queue_kernel({}, [=] { *value = *huge; }) == cudaSuccess);
      cudaFreeAsync(huge, test_stream());
    }
    CHECK(downloaded(value, 1)[0] == 0);
  }
  CHECK(emulator::counts().launches == 3);
  CHECK(downloaded(value, 1)[0] == 1);
}

}  // namespace
}  // namespace spantrain::testing
