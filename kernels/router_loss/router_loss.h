// A loss on the scores of a query head's A anchors:  -weight log(sum_t softmax(scores)[t] merit[t]).
// `needle` and `distill` differ only in their targets: log_merit [n, H A] and weight [n, H].
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

struct RouterTargets {
  View log_merit;
  View weight;
};

// ranges [n, H (1 + A) 2] as key_ranges writes them; needles [n, 2] int64, key rows [begin, end).
// Merit is 1 for a span that holds all of the needle that lies before the window, else 0. Weight is 1 if a span has
// merit, and 0 if none has, or if the needle is empty or no part of it lies before the window.
void needle_targets(View ranges, View needles, const RouterTargets& targets);

// range_lse [n, H (1 + A)] of the window and the spans; dense_lse [n, H] of all keys. Merit is a span's share of
// dense attention, over the largest such share. Weight is the share outside the window, and 0 if there is no span.
void distill_targets(View range_lse, View dense_lse, const RouterTargets& targets);

// scores [n, H A], -infinity where there is no anchor. Writes losses [n, H] and the gradient of
// scale * (sum of losses), d_scores [n, H A]. Both are zero where the weight is.
void router_loss(View scores, const RouterTargets& targets, float scale, View losses, View d_scores);

// From anchors and scores [n, H A], chooses the parents [n, H P] int64 in which the next level's loss is computed. The
// first, the teacher anchor, has the largest score + log merit, if any has merit: so that level learns even while this
// one errs. The others are the best of the rest, as the search would keep them. A tie goes to the first slot, and slots
// left over get -1.
void guided_parents(View anchors, View scores, const RouterTargets& targets, View parents);

SPANTRAIN_ON_EACH_DEVICE(guided_parents)
SPANTRAIN_ON_EACH_DEVICE(needle_targets)
SPANTRAIN_ON_EACH_DEVICE(distill_targets)
SPANTRAIN_ON_EACH_DEVICE(router_loss)

}  // namespace spantrain::kernels
