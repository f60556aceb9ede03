// Reduces the blocks' partial sums of a parameter's gradient.
#pragma once

#include "kernels/view.h"

namespace spantrain::kernels::cuda {

// total [1, C] += the rows of partial [n, C], in a fixed order.
void add_column_sums(const View& partial, const View& total);

}  // namespace spantrain::kernels::cuda
