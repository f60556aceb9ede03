// These kernels read each score once, and need no SIMD.
#include "kernels/threads.h"
#include "kernels/top_anchors/choice.h"
#include "kernels/top_anchors/top_anchors.h"

namespace spantrain::kernels::cpu {

void top_anchors_forward(View places, View offsets, View scores, View anchors, View kept_scores) {
  if (anchors.device == Device::meta) return;
  const AnchorChoice choice(places, offsets, scores, anchors, kept_scores);
  parallel_rows(choice.rows, choice.count, [&](Index row) { choice.choose(row); });
}

void top_anchors_backward(View places, View offsets, View anchors, View d_kept_scores, View d_scores) {
  if (anchors.device == Device::meta) return;
  const AnchorChoice choice(places, offsets, d_scores, anchors, d_kept_scores);
  parallel_rows(choice.rows, choice.count, [&](Index row) { choice.add_gradients(row); });
}

}  // namespace spantrain::kernels::cpu
