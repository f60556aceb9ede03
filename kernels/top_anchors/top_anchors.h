// Top-k selection of anchors, for a search that has already scored them all.
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// places [R, 4] and offsets [A, 1] as in span_search.h; scores [R, A], -infinity where there is no anchor. Writes the n
// best of each row, best first, a tie going to the farthest: anchors [R, n] int64, which are key rows, and
// kept_scores [R, n]. Slots left over get -1 and -infinity.
void top_anchors_forward(View places, View offsets, View scores, View anchors, View kept_scores);

// Adds d_kept_scores [R, n] to their places in d_scores [R, A].
void top_anchors_backward(View places, View offsets, View anchors, View d_kept_scores, View d_scores);

SPANTRAIN_ON_EACH_DEVICE(top_anchors_forward)
SPANTRAIN_ON_EACH_DEVICE(top_anchors_backward)

}  // namespace spantrain::kernels
