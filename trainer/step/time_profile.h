// The table that --profile prints: the time spent in each kernel, beside the machine's peak FLOP/s and bandwidth.
#pragma once

#include <optional>
#include <string>

#include "kernels/profile.h"

namespace spantrain::inline step {

struct Ceilings {
  double flops_per_second;  // of a large matrix product
  double bytes_per_second;  // of a sum of two matrices that fit no cache
};

// Measures the FLOP/s of a product of two [side, side] matrices.
double product_flops_per_second(Device device, DType precision, Index side);
// Takes about a second.
Ceilings measure_ceilings(Device device, DType precision);

// A kernel's FLOP/s, or its bytes a second if memory limits it.
struct KernelRate {
  bool is_flops;
  double per_second;
  double share_of_ceiling;  // NaN if the ceiling is unknown
};

// Nothing for a kernel that counts neither.
std::optional<KernelRate> rate_of(const KernelTotals& kernel, const Ceilings& ceilings);

struct TimeProfile {
  Index steps = 0;
  double step_seconds = 0;  // in kernels and between them
  KernelProfile kernels;
  // Time that step_seconds does not include. Data is built on a background thread.
  double data_seconds = 0;
  double logging_seconds = 0;
  double checkpoint_seconds = 0;
};

std::string profile_table(const TimeProfile& profile, const Ceilings& ceilings);

}  // namespace spantrain::inline step
