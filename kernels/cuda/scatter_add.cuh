// Scatter-add of rows into a table, like PyTorch's index_add_, without atomics.
#pragma once

#include "kernels/view.h"

namespace spantrain::kernels::cuda {

// A row of the source has H heads of `width` elements, and each head has n entries. Head h goes to the table's head
// h / (H / G).
struct Scatter {
  View ids;      // [R, H n] int64, rows of the table
  View factors;  // [R, H n], or none for ones
  View source;   // [R, H width]
  Index width;
};

// table [T, G width]: table[id] += factor * source, for each entry whose id is in the table and whose factor is not 0.
// An element is rounded once. The work is proportional to the number of entries, even if many share an id, and other
// rows are not touched.
void scatter_add(const Scatter& scatter, const View& table);

}  // namespace spantrain::kernels::cuda
