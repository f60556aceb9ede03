// How far one tensor's elements are from another's.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>

namespace spantrain::testing {

// The relative L2 error; infinite for another size, and NaN if an element is.
inline double relative_error(std::span<const float> got, std::span<const float> wanted) {
  if (got.size() != wanted.size()) return INFINITY;
  double difference = 0;
  double size = 0;
  for (size_t i = 0; i < got.size(); ++i) {
    difference += std::pow(got[i] - wanted[i], 2);
    size += std::pow(wanted[i], 2);
  }
  return std::sqrt(difference / std::max(size, 1e-30));
}

}  // namespace spantrain::testing
