#include "kernels/span_refine/span_refine.h"

#include "kernels/profile.h"
#include "kernels/span_refine/level.h"

namespace spantrain::kernels {
namespace {

// Returns H P.
Index check_parents(const SearchInputs& in, const Parents& parents) {
  ensure(in.head_dim > 0 && in.k.columns > 0 && in.k.columns % in.head_dim == 0 && in.search_q.columns > 0 &&
             in.search_q.columns % in.k.columns == 0,
         "span_refine: heads of {} do not divide queries of {} and keys of {}", in.head_dim, in.search_q.columns,
         in.k.columns);
  const SearchLevel level(in, parents);
  ensure(level.parents > 0, "span_refine: there is no span to search");
  expect_shape(parents.places, level.rows, kPlaceColumns, "span_refine: places");
  expect_shape(parents.strides, level.rows, 1, "span_refine: strides");
  expect_shape(parents.ranges, level.rows, 2 * level.heads * (1 + level.parents), "span_refine: ranges");
  return level.heads * level.parents;
}

// Counts the work for a profile, to within one anchor for each parent.
void count_refined_scores(const SearchInputs& in, const Parents& parents) {
  if (!profiling()) return;
  const std::vector<Index> bounds = indices_for_profile(parents.ranges);
  const std::vector<Index> strides = indices_for_profile(parents.strides);
  const Index head_ranges = 1 + SearchLevel(in, parents).parents;
  Index anchors = 0;
  for (Index pair = 0; 2 * pair < std::ssize(bounds); ++pair) {
    const Index keys = bounds[2 * pair + 1] - bounds[2 * pair];
    if (pair % head_ranges > 0 && keys > 0)
      anchors += most_span_anchors(keys, strides[2 * pair / parents.ranges.columns]);
  }
  count_flops(static_cast<double>(anchors) * static_cast<double>(2 * in.head_dim));
}

}  // namespace

void refine_spans(const SearchInputs& in, const Parents& parents, const Paths& above, const Paths& kept) {
  const Index rows = in.search_q.rows;
  const Index all_parents = check_parents(in, parents);
  const Index levels = above.anchors.columns / all_parents;
  const Index heads = in.search_q.columns / in.head_dim;
  ensure(levels > 0 && kept.scores.columns > 0 && kept.scores.columns % heads == 0,
         "refine_spans: {} heads cannot keep {} paths, after {} levels", heads, kept.scores.columns, levels);
  expect_shape(above.scores, rows, all_parents, "refine_spans: the scores above");
  expect_shape(above.anchors, rows, levels * all_parents, "refine_spans: the anchors above");
  expect_shape(kept.scores, rows, kept.scores.columns, "refine_spans: scores");
  expect_shape(kept.anchors, rows, (levels + 1) * kept.scores.columns, "refine_spans: anchors");
  count_refined_scores(in, parents);
  if (rows > 0) SPANTRAIN_DISPATCH(in.k.device, refine_spans, in, parents, above, kept);
}

void score_span_anchors(const SearchInputs& in, const Parents& parents, View anchors, View scores) {
  const Index all_parents = check_parents(in, parents);
  for (const View& view : {anchors, scores})
    expect_shape(view, in.search_q.rows, round_up(anchors.columns, all_parents), "score_span_anchors");
  if (!anchors.empty()) SPANTRAIN_DISPATCH(in.k.device, score_span_anchors, in, parents, anchors, scores);
}

}  // namespace spantrain::kernels
