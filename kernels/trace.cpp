#include "kernels/trace.h"

#include "kernels/collectives/activity.h"
#include "kernels/cuda/gpu.h"
#include "kernels/profile.h"

namespace spantrain::inline runtime {
namespace {

thread_local const kernels::KernelCall* innermost_call = nullptr;

}  // namespace

Region::Region(const char* name) {
  if (has_cuda_back_end()) kernels::cuda::push_range(name);
}

Region::~Region() {
  if (has_cuda_back_end()) kernels::cuda::pop_range();
}

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {

KernelCall::KernelCall(const char* name, Device device)
    : region_(name), name_(name), device_(device), outer_(innermost_call) {
  if (outer_ == nullptr && profiling()) {
    wait_for(device);
    began_ = wall_seconds();
  }
  innermost_call = this;
  if (device == Device::cuda) begin_waiting(Awaited::gpu);  // a launch blocks while the GPU's queue is full
}

KernelCall::~KernelCall() {
  if (device_ == Device::cuda) end_waiting(Awaited::gpu);
  innermost_call = outer_;
  if (began_ == 0) return;
  try {
    wait_for(device_);
    count_call(name_, wall_seconds() - began_);
  } catch (const Error&) {
    // A CUDA error is sticky, and the next call that may throw reports it.
  }
}

bool KernelCall::in_dry_run() { return innermost_call != nullptr && innermost_call->device_ == Device::meta; }

}  // namespace spantrain::kernels
