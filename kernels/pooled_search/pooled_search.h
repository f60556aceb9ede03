// The scores of a search whose queries and keys are pooled from one projection P [T, W] of the tokens:
//   query[i]  = relu(max of P over the last `query_window` tokens)^2 / sqrt(W)
//   key[i, a] = max of P over the aligned blocks that cover the cell of anchor a
//   score     = query . key
// Maxima are taken column by column. The maximum of each block of 2, 4, 8, ... tokens is stored once, so a key costs a
// few rows whatever the size of its cell. See docs/attention.md.
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// The columns of a `cells` table [A, 3] int64, which has a row for each anchor, the nearest first.
enum CellColumn : std::uint8_t {
  kCellOffset,  // of the anchor, back from the query
  kCellSize,    // the tokens that the anchor stands for, of which it is the last
  kCellLevel,   // its blocks have 2^level tokens, and none of them may end after the query
  kCellColumns,
};

// All floats are fp32. The R queries are the last R of the T tokens.
struct PooledInputs {
  View tokens;  // P
  View blocks;  // [T, W]: a block's maximum lies in the row of the last token of its first half
  View places;  // [R, 4], see span_search.h
  View cells;
  Index query_window;
  Index dense_below = 0;  // a position below it has no anchor
};

// Writes the blocks that the R tokens complete, then scores [R, A]: -infinity where a query has no such anchor. Once
// all blocks are written, the queries may be any of the tokens.
void pooled_search_forward(const PooledInputs& in, View scores);

// After the forward pass. If R < T, the tokens must be one sequence. Adds to d_tokens [T, W]. Of several equal maxima,
// the first gets the gradient.
void pooled_search_backward(const PooledInputs& in, View d_scores, View d_tokens);

SPANTRAIN_ON_EACH_DEVICE(pooled_search_forward)
SPANTRAIN_ON_EACH_DEVICE(pooled_search_backward)

}  // namespace spantrain::kernels
