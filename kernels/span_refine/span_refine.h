// A search level after the first. It scores anchors inside its parents, which are the spans that the level above kept.
// A parent's anchors are its keys whose positions are multiples of the query's stride, and its last key. So queries
// that look into one place score the same keys. R, H, T, G and D are as in span_search.h.
#pragma once

#include "kernels/span_search/span_search.h"

namespace spantrain::kernels {

struct Parents {
  View places;   // [R, 4] int64
  View strides;  // [R, 1] int64
  View ranges;   // [R, H (1 + P) 2] int64, as key_ranges writes them
};

// For each head, n paths through levels 1 to m. One that does not exist has anchors of -1 and a score of -infinity.
struct Paths {
  View anchors;  // [R, m H n] int64, level by level
  View scores;   // [R, H n]: the sum of search_q . k over the levels
};

// Extends the P paths `above`, whose spans are the parents, and writes the n best, best first. An anchor counts once,
// by its best path. A tie goes to the farthest anchor, then to the first parent. The backward pass is
// span_search_backward for each level, with that level's anchors and the paths' d_scores.
void refine_spans(const SearchInputs& in, const Parents& parents, const Paths& above, const Paths& kept);

// Scores every anchor, without top-k selection or the scores of earlier levels. Writes anchors [R, H P A] int64 and
// scores [R, H P A], a parent's farthest anchor first. A must be enough for each parent; slots left over get -1 and
// -infinity.
void score_span_anchors(const SearchInputs& in, const Parents& parents, View anchors, View scores);

// The A that is enough for spans of that many keys.
constexpr Index most_span_anchors(Index keys, Index stride) { return ceil_div(keys - 1, stride) + 1; }

SPANTRAIN_ON_EACH_DEVICE(refine_spans)
SPANTRAIN_ON_EACH_DEVICE(score_span_anchors)

}  // namespace spantrain::kernels
