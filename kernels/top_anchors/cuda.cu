// A thread takes a row.
#include "kernels/cuda/block.cuh"
#include "kernels/cuda/runtime.cuh"
#include "kernels/top_anchors/choice.h"
#include "kernels/top_anchors/top_anchors.h"

namespace spantrain::kernels::cuda {
namespace {

__global__ void choose_top_anchors(AnchorChoice choice) {
  if (thread_number() < choice.rows) choice.choose(thread_number());
}

__global__ void add_top_anchor_gradients(AnchorChoice choice) {
  if (thread_number() < choice.rows) choice.add_gradients(thread_number());
}

}  // namespace

void top_anchors_forward(View places, View offsets, View scores, View anchors, View kept_scores) {
  launch(choose_top_anchors, a_thread_each(anchors.rows), {places, offsets, scores, anchors, kept_scores});
}

void top_anchors_backward(View places, View offsets, View anchors, View d_kept_scores, View d_scores) {
  launch(add_top_anchor_gradients, a_thread_each(anchors.rows), {places, offsets, d_scores, anchors, d_kept_scores});
}

}  // namespace spantrain::kernels::cuda
