// Rows that the ranks of a group divide among themselves, and how they exchange them.
#pragma once

#include <span>
#include <vector>

#include "autograd/tensor.h"
#include "kernels/collectives/collectives.h"

namespace spantrain::inline autograd {

// Adjacent ranges of rows, one or two for each rank. They go to the ranks in the order 0, 1, ..., 1, 0, so a rank that
// has an early segment also has a late one. That evens out work that grows with the position.
struct Segments {
  std::vector<Range> rows;
  kernels::ProcessGroup group;

  // Segments of one row each.
  static Segments of_single_rows(Index count, const kernels::ProcessGroup& group);

  Range all() const { return {rows.front().begin, rows.back().end}; }
  Index per_rank() const { return std::ssize(rows) / group.size; }
  // The number of a rank's i-th segment.
  Index number_of(int rank, Index i) const { return i == 0 ? rank : std::ssize(rows) - 1 - rank; }
  // This rank's segments.
  std::vector<Range> own() const;
  // Where those lie in a tensor that holds only them, end to end.
  std::vector<Range> own_packed() const;
};

// The three below are collective within the group.

// Fills all segments of `table` with what the ranks have in `own`.
void gather_segments(const Segments& segments, const Tensor& own, const Tensor& table);
// Its backward pass: adds to `own` the sum over the ranks of this rank's segments of `table`, which is fp32.
void add_segments(const Segments& segments, const Tensor& table, const Tensor& own);
// Replaces each count by its sum over the ranks.
void sum_over_group(std::span<Index> counts, const kernels::ProcessGroup& group, Device device);

}  // namespace spantrain::inline autograd
