// The sum of a matrix in double precision, for a metric whose terms are too many to hand to the host.
#pragma once

#include <limits>

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// Views hold no doubles, so a total is stored as three floats of decreasing magnitude that add up to it.
constexpr Index kTotalParts = 3;

// x is fp32;  parts [1, kTotalParts]
void total(View x, View parts);

SPANTRAIN_ON_EACH_DEVICE(total)

constexpr void split_total(double sum, float* parts) {
  constexpr float kLargest = std::numeric_limits<float>::max();
  for (Index i = 0; i < kTotalParts; ++i) {
    parts[i] = static_cast<float>(sum);
    sum = parts[i] >= -kLargest && parts[i] <= kLargest ? sum - parts[i] : 0;
  }
}

constexpr double joined_total(const float* parts) { return double{parts[2]} + parts[1] + parts[0]; }

}  // namespace spantrain::kernels
