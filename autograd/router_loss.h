// Losses that teach the search where to look, and the counts behind the hit rate. See docs/attention.md.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "autograd/attention_ops.h"
#include "autograd/pooled_search.h"

namespace spantrain::inline autograd {

enum class RouterLoss : std::uint8_t { none, needle, distill };

struct RouterStats {
  double loss = 0;     // summed over loss rows and levels, averaged over heads and layers
  Index searches = 0;  // (layer, loss row, head) whose needle lay outside the window
  Index hits = 0;      // those of them whose chosen spans held it
};

// The router-loss settings of one training pass, given to every Superlinear layer. It must outlive the backward pass,
// at whose end the stats are complete.
struct RouterTask {
  RouterLoss loss;
  double gradient_scale;
  Index layers;                    // that share the loss
  std::span<const Range> needles;  // key rows, one for each loss row; or none
  RouterStats* stats;
};

}  // namespace spantrain::inline autograd

namespace spantrain::ops {

// The queries that carry loss.
struct LossQueries {
  std::vector<Index> rows;  // of q and search_q
  std::vector<QueryPlace> places;
};

// Adds the router loss and its gradient. Both are computed in the backward pass, so that a recomputed layer counts
// once. `q` only supplies distill's target.
void router_loss(Tape& tape, const SearchQueries& search_q, const Variable& k, const Tensor& q,
                 const QueryLayout& layout, const LossQueries& queries, const RouterTask& task);
// The same for a shared search, whose scores are compared with the targets of each head of `layout`. `k` and `q` only
// supply distill's target.
void router_loss(Tape& tape, const SharedSearch& search, const Tensor& k, const Tensor& q, const QueryLayout& layout,
                 const LossQueries& queries, const RouterTask& task);

// Adds searches and hits to task.stats, also in the backward pass.
void count_hits(Tape& tape, const Routing& routing, const QueryLayout& layout, const LossQueries& queries,
                const RouterTask& task);

}  // namespace spantrain::ops
