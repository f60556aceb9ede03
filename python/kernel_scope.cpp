#include "python/kernel_scope.h"

#include <omp.h>

#include <cfenv>

namespace spantrain::inline python {
namespace {

thread_local std::fenv_t mode_before;

}  // namespace

KernelScope::KernelScope(int threads) : threads_before_(omp_get_max_threads()) {
  omp_set_num_threads(threads);
#pragma omp parallel
  std::fegetenv(&mode_before);
}

KernelScope::~KernelScope() {
#pragma omp parallel
  std::fesetenv(&mode_before);
  omp_set_num_threads(threads_before_);
}

}  // namespace spantrain::inline python
