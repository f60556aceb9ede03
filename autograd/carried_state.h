// A mixer's state in training, where a sequence passes through the model a chunk at a time. The forward passes go from
// the first chunk to the last and add to the state. The backward passes go the other way and add to its gradient.
#pragma once

#include <map>
#include <span>

#include "autograd/segments.h"
#include "autograd/tape.h"

namespace spantrain::inline autograd {

// The chunk that a pass computes. The pass has a row for each position of this rank's segments.
struct SequenceChunk {
  std::span<const Segments> chunks;  // the positions of the whole sequence
  Index number = 0;
  bool has_backward = false;  // a backward pass will go through the mixers

  const Segments& segments() const { return chunks[number]; }
  Index sequence_length() const { return chunks.back().all().end; }
};

// Its tensors are made by the first op that uses it, large enough for the whole sequence.
struct CarriedState {
  struct ChunkRows {
    Range values;    // that the chunk has written
    Range gradient;  // through which later chunks reach it
  };

  Tensor values;    // the same on all ranks of the group
  Tensor gradient;  // fp32; undefined if none is wanted
  std::map<Index, ChunkRows> rows_of_chunk;

  // Makes the tensors that are missing. The gradient starts as zeros, and is not made if it has no rows.
  void reserve(Index rows, Index gradient_rows, Index columns, DType dtype, Device device);
};

}  // namespace spantrain::inline autograd

namespace spantrain::ops {

// A differentiable KV cache. `fresh` has the rows of this rank's segments. Returns, in the type `dtype`, the rows of
// all positions up to the chunk's end. The backward pass gives `fresh` what this chunk and the later ones have added
// to the gradient of its rows, on any rank.
Variable with_earlier_rows(Tape& tape, const Variable& fresh, DType dtype, const SequenceChunk& chunk,
                           CarriedState& state);

// Room, shaped like `like`, for a kernel that keeps a table of its own from chunk to chunk. It has no gradient.
Tensor carried_table(const Tensor& like, const SequenceChunk& chunk, CarriedState& state);

}  // namespace spantrain::ops
