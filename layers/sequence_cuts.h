// Decides which rank computes which rows of a batch, and in which pass.
#pragma once

#include <span>
#include <vector>

#include "autograd/segments.h"

namespace spantrain::inline layers {

// Sequences are given by their rows.
struct DealtSequences {
  // This rank's passes over sequences that fit in a chunk. All ranks of the group have equally many, so some may be
  // empty.
  std::vector<std::vector<Range>> passes;
  // The sequences that are longer than a chunk. Every rank of the group has a part in each.
  std::vector<Range> long_ones;
};

// `starts` is the first row of each sequence, then the number of rows.
DealtSequences deal_sequences(std::span<const Index> starts, Index chunk, const kernels::ProcessGroup& group);

// The chunks of a long sequence. Each has `chunk` positions for every rank, except the first, which has the rest. The
// last chunk is the only one that is computed just once, so it should be a full one.
std::vector<Segments> cut_sequence(Index length, Index chunk, const kernels::ProcessGroup& group);

}  // namespace spantrain::inline layers
