// Rounding to bf16, by arithmetic and not by bits.
#pragma once

#include <algorithm>
#include <cmath>

#include "core/dtype.h"

namespace spantrain::reference {

// No rounding to bf16 moves a normal number by more than this share of itself.
constexpr double kBf16Rounding = 1.0 / 256;

// The nearest number that fp32 or bf16 holds; of two, the even one.
inline double rounded_to(DType dtype, double value) {
  if (dtype == DType::fp32) return static_cast<float>(value);
  if (value == 0 || !std::isfinite(value)) return value;
  const double step = std::ldexp(1, std::max(std::ilogb(value), -126) - 7);
  const double nearest = std::nearbyint(value / step) * step;
  return std::abs(nearest) < std::ldexp(1, 128) ? nearest : std::copysign(INFINITY, value);
}

}  // namespace spantrain::reference
