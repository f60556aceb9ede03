// How many tokens chose each expert.
#pragma once

#include <vector>

#include "core/index.h"

namespace spantrain::inline report {

// Token counts, indexed by mixture-of-experts layer and then by expert.
using ExpertLoads = std::vector<std::vector<Index>>;

// An empty `sum` counts as zeros.
void add_loads(ExpertLoads& sum, const ExpertLoads& part);

// The largest ratio of an expert's load to its layer's mean: 1 if the loads are even, and 0 if there are none.
double largest_load(const ExpertLoads& loads);

}  // namespace spantrain::inline report
