// The first step of Superlinear attention: score a query's anchors, keep the best, and turn them into key ranges. There
// are R query rows of H heads and T key rows of G heads, all of size D; head h reads KV head h / (H / G).
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// The columns of a `places` table [R, 4] int64, which gives each query's location and the extent of its spans.
enum Place : std::uint8_t {
  kOwnKey,         // the row of its own key
  kPosition,       // its position in its sequence, whose first key is therefore in row (own key - position)
  kBackwardReach,  // of its spans
  kForwardReach,
  kPlaceColumns,
};

struct SearchInputs {
  View search_q;  // [R, H D]
  View k;         // [T, G D]
  Index head_dim;
  Index dense_below = 0;  // a position below it has no anchor
};

// The anchors of a query are the key rows own key - o, for each o <= position of `offsets` [A, 1] int64, rising.
// A score is search_q . k, unscaled. Writes the n best of each head, best first, a tie going to the farthest:
// anchors [R, H n] int64 and scores [R, H n]. Slots left over get -1 and -infinity.
void span_search_forward(const SearchInputs& in, View places, View offsets, View anchors, View scores);

// The same with n = A and no top-k selection: slot a holds the anchor at offsets[a], if there is one.
void score_all_anchors(const SearchInputs& in, View places, View offsets, View anchors, View scores);

// The backward pass of both functions above, for anchors and d_scores [R, H n]. Writes d_search_q. Adds to d_k.
void span_search_backward(const SearchInputs& in, View anchors, View d_scores, View d_search_q, View d_k);

// Writes ranges [R, H (1 + n) 2] int64, pairs of key rows [begin, end): for each head the last `window` keys, then
// the span of each of its n anchors, cut at the window and after the sequence's first `sinks` keys. Anchor -1 gives
// the range [0, 0), and so does a span of which nothing is left. With n = 0, `anchors` may be none; dense attention is
// a window of T, and so is that of a position below `dense_below`.
void key_ranges(View places, View anchors, Index heads, Index window, View ranges, Index dense_below = 0,
                Index sinks = 0);

// For ranges [R, n 2], writes positions [R, n] int64: the query's own, or `distance` after the range's last key if that
// is less. An empty range gets the query's own.
void shifted_positions(View places, View ranges, Index distance, View positions);

// One of those positions, on either device.
constexpr Index shifted_position(const Index* place, const Index* range, Index distance) {
  const Index too_far = range[0] < range[1] ? place[kOwnKey] - (range[1] - 1) - distance : 0;
  return place[kPosition] - (too_far > 0 ? too_far : 0);
}

SPANTRAIN_ON_EACH_DEVICE(span_search_forward)
SPANTRAIN_ON_EACH_DEVICE(score_all_anchors)
SPANTRAIN_ON_EACH_DEVICE(span_search_backward)
SPANTRAIN_ON_EACH_DEVICE(key_ranges)
SPANTRAIN_ON_EACH_DEVICE(shifted_positions)

}  // namespace spantrain::kernels
