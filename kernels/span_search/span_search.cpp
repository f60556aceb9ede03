#include "kernels/span_search/span_search.h"

#include <algorithm>

#include "kernels/profile.h"

namespace spantrain::kernels {
namespace {

void check_shapes(const SearchInputs& in, const View& anchors, const View& scores) {
  ensure(in.head_dim > 0 && in.k.columns > 0 && in.k.columns % in.head_dim == 0 && in.search_q.columns > 0 &&
             in.search_q.columns % in.k.columns == 0 && anchors.columns % (in.search_q.columns / in.head_dim) == 0,
         "span_search: heads of {} do not divide queries of {} and keys of {}", in.head_dim, in.search_q.columns,
         in.k.columns);
  for (const View& view : {anchors, scores}) expect_shape(view, in.search_q.rows, anchors.columns, "span_search");
}

// For a profile.
void count_scores(const SearchInputs& in, const View& places, const View& offsets) {
  if (!profiling()) return;
  const std::vector<Index> rising = indices_for_profile(offsets);
  Index anchors = 0;
  for (const Index position : indices_for_profile(places.slice_columns({kPosition, kPosition + 1}))) {
    if (position >= in.dense_below) anchors += std::ranges::upper_bound(rising, position) - rising.begin();
  }
  count_flops(static_cast<double>(anchors) * static_cast<double>(2 * in.search_q.columns));
}

}  // namespace

void span_search_forward(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  check_shapes(in, anchors, scores);
  expect_shape(places, in.search_q.rows, kPlaceColumns, "span_search: places");
  count_scores(in, places, offsets);
  if (!anchors.empty()) SPANTRAIN_DISPATCH(in.k.device, span_search_forward, in, places, offsets, anchors, scores);
}

void score_all_anchors(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  check_shapes(in, anchors, scores);
  expect_shape(places, in.search_q.rows, kPlaceColumns, "span_search: places");
  expect_shape(anchors, places.rows, in.search_q.columns / in.head_dim * offsets.rows, "span_search: anchors");
  if (!anchors.empty()) SPANTRAIN_DISPATCH(in.k.device, score_all_anchors, in, places, offsets, anchors, scores);
}

void span_search_backward(const SearchInputs& in, View anchors, View d_scores, View d_search_q, View d_k) {
  check_shapes(in, anchors, d_scores);
  expect_shape(d_search_q, in.search_q.rows, in.search_q.columns, "span_search: d_search_q");
  expect_shape(d_k, in.k.rows, in.k.columns, "span_search: d_k");
  anchors.rows = in.search_q.rows;
  count_bytes({in.search_q, d_search_q});
  SPANTRAIN_DISPATCH(in.k.device, span_search_backward, in, anchors, d_scores, d_search_q, d_k);
}

void key_ranges(View places, View anchors, Index heads, Index window, View ranges, Index dense_below, Index sinks) {
  expect_shape(ranges, places.rows, 2 * (heads + anchors.columns), "key_ranges");
  SPANTRAIN_DISPATCH(places.device, key_ranges, places, anchors, heads, window, ranges, dense_below, sinks);
}

void shifted_positions(View places, View ranges, Index distance, View positions) {
  expect_shape(places, positions.rows, kPlaceColumns, "shifted_positions: places");
  expect_shape(ranges, positions.rows, 2 * positions.columns, "shifted_positions: ranges");
  if (!positions.empty()) SPANTRAIN_DISPATCH(places.device, shifted_positions, places, ranges, distance, positions);
}

}  // namespace spantrain::kernels
