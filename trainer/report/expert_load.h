// How many tokens chose each expert.
#pragma once

#include <vector>

#include "core/index.h"

namespace spantrain::inline report {

// By E layer, then by expert.
using ExpertLoads = std::vector<std::vector<Index>>;

// An empty `sum` counts as zeros.
void add_loads(ExpertLoads& sum, const ExpertLoads& part);

// The largest load over the mean of its layer: 1 if all are even, and 0 without any.
double largest_load(const ExpertLoads& loads);

}  // namespace spantrain::inline report
