// Element-wise operations on views of the same shape.
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// For any dtype.
void clear(View x);
// Within any dtype, or between fp32 and bf16, which rounds to the nearest even.
void copy(View from, View to);

// sum = a + b, where `sum` may be a or b.
void add(View a, View b, View sum);

// y = factor x, where y may be x.
void scale(View x, float factor, View y);

SPANTRAIN_ON_EACH_DEVICE(clear)
SPANTRAIN_ON_EACH_DEVICE(copy)
SPANTRAIN_ON_EACH_DEVICE(add)
SPANTRAIN_ON_EACH_DEVICE(scale)

}  // namespace spantrain::kernels
