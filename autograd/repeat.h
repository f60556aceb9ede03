// Repeats groups of columns, as PyTorch's repeat_interleave does along a dimension of heads.
#pragma once

#include "autograd/tape.h"

namespace spantrain::ops {

// x [R, n width] must be packed. In the result [R, n times width], each group of `width` columns comes `times` times
// in a row. With `times` 1 the result is x itself.
Tensor repeat_columns(const Tensor& x, Index width, Index times);
Variable repeat_columns(Tape& tape, const Variable& x, Index width, Index times);

}  // namespace spantrain::ops
