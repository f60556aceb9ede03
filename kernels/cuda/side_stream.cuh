// A stream beside the kernels' own, for transfers. Events order the two, so the host never waits.
#pragma once

#include <functional>
#include <vector>

#include "kernels/collectives/collectives.h"
#include "kernels/cuda/runtime.cuh"

namespace spantrain::kernels::cuda {

class SideStream {
 public:
  SideStream() {
    // The stream gets high priority: a collective's few blocks should not queue behind a kernel's many.
    int least = 0;
    int greatest = 0;
    check(cudaDeviceGetStreamPriorityRange(&least, &greatest), "cudaDeviceGetStreamPriorityRange");
    check(cudaStreamCreateWithPriority(&stream_, cudaStreamNonBlocking, greatest), "cudaStreamCreateWithPriority");
  }

  // What `queue` puts on this stream comes after all kernels that were called so far.
  Pending start(const std::function<void(cudaStream_t)>& queue) {
    cudaEvent_t event = take_event();
    // A stream waits for an event as it is at the time of the call, so one event can serve both ways.
    check(cudaEventRecord(event, stream()), "cudaEventRecord");
    check(cudaStreamWaitEvent(stream_, event), "cudaStreamWaitEvent");
    queue(stream_);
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

  cudaStream_t stream_ = nullptr;
  std::vector<cudaEvent_t> idle_events_;
};

}  // namespace spantrain::kernels::cuda
