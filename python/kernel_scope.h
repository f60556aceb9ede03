// Runs kernels inside a Python process, and leaves the process as it was.
#pragma once

#include <pybind11/pybind11.h>

namespace spantrain::inline python {

// While it lives, the GIL is released and the kernels use `threads` threads. Kernels flush denormals to zero on every
// thread that they run on, and PyTorch shares those threads, so each gets its floating-point mode back at the end.
class KernelScope {
 public:
  explicit KernelScope(int threads);
  ~KernelScope();
  KernelScope(const KernelScope&) = delete;
  KernelScope& operator=(const KernelScope&) = delete;

 private:
  pybind11::gil_scoped_release without_gil_;
  int threads_before_;
};

}  // namespace spantrain::inline python
