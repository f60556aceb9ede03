// The search that layers and heads share: see kernels/pooled_search/pooled_search.h and docs/attention.md.
#pragma once

#include "autograd/attention_ops.h"

namespace spantrain::ops {

// A row for each query. All are undefined if no query has an anchor.
struct SharedSearch {
  Variable all_scores;  // [R, A], for the router loss
  Tensor anchors;       // [R, k], the best first
  Variable scores;      // [R, k]
};

// `projected` [T, W] is fp32, and `blocks` is shaped like it. The layout's queries are the tokens `query_rows`, in
// order. The blocks of all other tokens must come from earlier calls, and then the tokens must be one sequence.
SharedSearch pooled_search(Tape& tape, const Variable& projected, const Tensor& blocks, const QueryLayout& layout,
                           std::vector<Range> query_rows, Index query_window);

SharedSearch pick_rows(Tape& tape, const SharedSearch& search, std::span<const Index> rows);

// Gives the spans of the search to each head of a layout that has the same queries.
Routing route(Tape& tape, const SharedSearch& search, const QueryLayout& layout);

}  // namespace spantrain::ops
