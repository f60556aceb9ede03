// y = x + bias, in every row.   x, y [T, C];  bias [1, C], fp32
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// y may be x.
void bias_forward(View x, View bias, View y);

// Adds the rows of d_y to d_bias. The gradient of x is d_y itself.
void bias_backward(View d_y, View d_bias);

SPANTRAIN_ON_EACH_DEVICE(bias_forward)
SPANTRAIN_ON_EACH_DEVICE(bias_backward)

}  // namespace spantrain::kernels
