// Moving and adding views of one shape.
#pragma once

#include "kernels/view.h"

namespace spantrain::kernels {

// These two take any dtype.
void clear(View x);
void copy(View from, View to);

// sum = a + b, where `sum` may be a or b.
void add(View a, View b, View sum);

}  // namespace spantrain::kernels
