// y = x W^T for so few rows, as in decoding, that reading the weight is most of the work. Nothing is packed or widened,
// and the threads share the weight's rows.
#pragma once

#include "kernels/linear/linear.h"

namespace spantrain::kernels {

// No group has more than kFewRows rows. x has the weights' type, and y has either type.
void multiply_few_rows(View x, LinearGroups groups, View y, bool accumulate);

}  // namespace spantrain::kernels
