// y = x W^T, with no bias.   x [T, in];  W [out, in];  y [T, out]
#pragma once

#include <span>

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// On the CPU, a row of y has the same bits in any product of up to so many rows. A batch of that many decoded tokens
// therefore gets the results that each token would get alone.
constexpr Index kFewRows = 8;

// With `accumulate`, y += x W^T.
void linear_forward(View x, View weight, View y, bool accumulate = false);

// d_x = d_y W, or += with `accumulate`.
void linear_backward_input(View d_y, View weight, View d_x, bool accumulate);

// d_weight += d_y^T x.
void linear_backward_weight(View d_y, View x, View d_weight);

// Some rows of x and y, and the weight that applies to them.
struct LinearGroup {
  Range rows;
  View weight;
};

// The groups' rows are in ascending order and do not overlap, and their weights have one type. A row of no group has a
// weight of zeros.
using LinearGroups = std::span<const LinearGroup>;

void grouped_linear_forward(View x, LinearGroups groups, View y, bool accumulate = false);
void grouped_linear_backward_input(View d_y, LinearGroups groups, View d_x, bool accumulate);
// Here the groups hold the weights' gradients, no two the same.
void grouped_linear_backward_weight(View d_y, View x, LinearGroups d_groups);

SPANTRAIN_ON_EACH_DEVICE(linear_forward)
SPANTRAIN_ON_EACH_DEVICE(linear_backward_input)
SPANTRAIN_ON_EACH_DEVICE(linear_backward_weight)
SPANTRAIN_ON_EACH_DEVICE(grouped_linear_forward)
SPANTRAIN_ON_EACH_DEVICE(grouped_linear_backward_input)
SPANTRAIN_ON_EACH_DEVICE(grouped_linear_backward_weight)

}  // namespace spantrain::kernels
