// y = x W^T, with no bias.   x [T, in];  W [out, in];  y [T, out]
#pragma once

#include "kernels/view.h"

namespace spantrain::kernels {

void linear_forward(View x, View weight, View y);

// d_x = d_y W, or += with `accumulate`.
void linear_backward_input(View d_y, View weight, View d_x, bool accumulate);

// d_weight += d_y^T x.
void linear_backward_weight(View d_y, View x, View d_weight);

}  // namespace spantrain::kernels
