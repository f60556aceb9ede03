#include "kernels/top_anchors/top_anchors.h"

#include "kernels/profile.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::kernels {
namespace {

void check_choice_shapes(const View& places, const View& offsets, const View& scores, const View& anchors,
                         const View& kept_scores) {
  expect_shape(places, scores.rows, kPlaceColumns, "top_anchors: places");
  expect_shape(offsets, scores.columns, 1, "top_anchors: offsets");
  for (const View& view : {anchors, kept_scores}) expect_shape(view, scores.rows, anchors.columns, "top_anchors");
}

}  // namespace

void top_anchors_forward(View places, View offsets, View scores, View anchors, View kept_scores) {
  check_choice_shapes(places, offsets, scores, anchors, kept_scores);
  if (anchors.empty()) return;
  count_bytes({scores, anchors, kept_scores});
  SPANTRAIN_DISPATCH(anchors.device, top_anchors_forward, places, offsets, scores, anchors, kept_scores);
}

void top_anchors_backward(View places, View offsets, View anchors, View d_kept_scores, View d_scores) {
  check_choice_shapes(places, offsets, d_scores, anchors, d_kept_scores);
  if (anchors.empty()) return;
  count_bytes({anchors, d_kept_scores});
  SPANTRAIN_DISPATCH(anchors.device, top_anchors_backward, places, offsets, anchors, d_kept_scores, d_scores);
}

}  // namespace spantrain::kernels
