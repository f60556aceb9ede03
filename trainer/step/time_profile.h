// What --profile prints: where the time of some steps went, by kernel, beside what the machine can do.
#pragma once

#include <string>

#include "kernels/profile.h"

namespace spantrain::inline step {

struct Ceilings {
  double flops_per_second;  // of a large matrix product
  double bytes_per_second;  // of a sum of two matrices that fit no cache
};

// Of square matrices with so many rows.
double product_flops_per_second(Device device, DType precision, Index side);
// Takes about a second.
Ceilings measure_ceilings(Device device, DType precision);

struct TimeProfile {
  Index steps = 0;
  double step_seconds = 0;  // the kernels' and all between them
  KernelProfile kernels;
  // Beside the steps. Data is made on a thread of its own.
  double data_seconds = 0;
  double logging_seconds = 0;
  double checkpoint_seconds = 0;
};

std::string profile_table(const TimeProfile& profile, const Ceilings& ceilings);

}  // namespace spantrain::inline step
