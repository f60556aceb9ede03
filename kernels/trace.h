// Named regions for profilers. On a GPU they are NVTX ranges, which Nsight Systems shows.
#pragma once

#include "kernels/device.h"

namespace spantrain::inline runtime {

// A phase of a step, or a layer. Regions nest.
class Region {
 public:
  explicit Region(const char* name);
  ~Region();
  Region(const Region&) = delete;
  Region& operator=(const Region&) = delete;
};

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {

// One call of a kernel's public function.
class KernelCall {
 public:
  KernelCall(const char* name, Device device);
  ~KernelCall();
  KernelCall(const KernelCall&) = delete;
  KernelCall& operator=(const KernelCall&) = delete;

  // Whether this thread's innermost call is a dry run.
  static bool in_dry_run();

 private:
  Region region_;
  const char* name_;
  Device device_;
  const KernelCall* outer_;
  double began_ = 0;
};

}  // namespace spantrain::kernels
