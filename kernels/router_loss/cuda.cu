// A warp takes one head of one row, and its lanes take the anchors in turn.
#include "kernels/cuda/block.cuh"
#include "kernels/cuda/runtime.cuh"
#include "kernels/log_space.h"
#include "kernels/router_loss/router_loss.h"
#include "kernels/router_loss/teacher_anchor.h"

namespace spantrain::kernels::cuda {
namespace {

struct RoutedHeads {
  explicit RoutedHeads(const RouterTargets& targets)
      : log_merits(targets.log_merit.as<float>()),
        weights(targets.weight.as<float>()),
        rows(targets.weight.rows),
        heads(targets.weight.columns),
        anchors(heads == 0 ? 0 : targets.log_merit.columns / heads) {}

  Grid grid() const { return a_warp_each(rows * heads); }

  __device__ Index row() const { return warp_number() / heads; }
  // This warp's cells in a matrix that has `each` for each head.
  template <class T>
  __device__ T* own(Rows<T> matrix, Index each) const {
    return matrix[row()] + warp_number() % heads * each;
  }

  Rows<float> log_merits, weights;
  Index rows, heads, anchors;
};

// The whole warp calls it. A NaN counts as the largest term.
template <class Term>
__device__ LogSum warp_log_sum(Index count, Term term) {
  const auto larger = [](float a, float b) { return a > b || std::isnan(a) ? a : b; };
  float largest = kLogOfZero;
  for (Index t = lane(); t < count; t += kWarpSize) largest = larger(largest, term(t));
  largest = warp_reduce(largest, larger);
  float sum = 0;
  for (Index t = lane(); t < count; t += kWarpSize) sum += expf(term(t) - largest);
  return LogSum::of_parts(largest, warp_sum(sum));
}

__global__ void mark_needle_spans(RoutedHeads all, Rows<const Index> ranges, Rows<const Index> needles) {
  if (all.row() >= all.rows) return;
  const Index* window = all.own(ranges, 2 * (1 + all.anchors));
  const Index* spans = window + 2;
  const Range sought{needles[all.row()][0], min(needles[all.row()][1], window[0])};
  float* log_merit = all.own(all.log_merits, all.anchors);
  float found = 0;
  for (Index t = lane(); t < all.anchors; t += kWarpSize) {
    const bool holds = !sought.empty() && Range{spans[2 * t], spans[2 * t + 1]}.holds(sought);
    log_merit[t] = holds ? 0 : kLogOfZero;
    if (holds) found = 1;
  }
  found = warp_max(found);
  if (lane() == 0) *all.own(all.weights, 1) = found;
}

__global__ void weigh_spans(RoutedHeads all, Rows<const float> range_lse, Rows<const float> dense_lse) {
  if (all.row() >= all.rows) return;
  const float* window = all.own(range_lse, 1 + all.anchors);
  const float* spans = window + 1;
  float largest = kLogOfZero;
  for (Index t = lane(); t < all.anchors; t += kWarpSize) largest = fmaxf(largest, spans[t]);
  largest = warp_max(largest);
  const bool no_span = largest == kLogOfZero;
  float* log_merit = all.own(all.log_merits, all.anchors);
  for (Index t = lane(); t < all.anchors; t += kWarpSize) log_merit[t] = no_span ? kLogOfZero : spans[t] - largest;
  const float outside = -expm1f(*window - *all.own(dense_lse, 1));
  if (lane() == 0) *all.own(all.weights, 1) = no_span || outside < 0 ? 0 : outside;
}

__global__ void judge_scores(RoutedHeads all, Rows<const float> scores, float loss_scale, Rows<float> losses,
                             Rows<float> d_scores) {
  if (all.row() >= all.rows) return;
  const float* score = all.own(scores, all.anchors);
  const float* log_merit = all.own(all.log_merits, all.anchors);
  float* d_score = all.own(d_scores, all.anchors);
  const float weight = *all.own(all.weights, 1);
  const LogSum every = warp_log_sum(all.anchors, [&](Index t) { return score[t]; });
  const auto log_gain = [&](Index t) { return every.log_share(score[t]) + log_merit[t]; };
  const LogSum good = warp_log_sum(all.anchors, log_gain);
  for (Index t = lane(); t < all.anchors; t += kWarpSize) {
    d_score[t] = weight == 0 ? 0 : loss_scale * weight * (every.share(score[t]) - good.share(log_gain(t)));
  }
  if (lane() == 0) *all.own(losses, 1) = weight == 0 ? 0 : -weight * good.log();
}

// Each choice waits for the one before, so here a thread takes a head.
__global__ void choose_teacher_anchors(RoutedHeads all, Rows<const Index> anchors, Rows<const float> scores,
                                       Index wanted, Rows<Index> parents) {
  const Index row = thread_number() / all.heads;
  const Index head = thread_number() % all.heads;
  if (row >= all.rows) return;
  const Index first = head * all.anchors;
  TeacherAnchorChoice{anchors[row] + first, scores[row] + first, all.log_merits[row] + first, all.anchors}.choose(
      parents[row] + head * wanted, wanted);
}

}  // namespace

void needle_targets(View ranges, View needles, const RouterTargets& targets) {
  const RoutedHeads all(targets);
  launch(mark_needle_spans, all.grid(), all, ranges.as<Index>(), needles.as<Index>());
}

void distill_targets(View range_lse, View dense_lse, const RouterTargets& targets) {
  const RoutedHeads all(targets);
  launch(weigh_spans, all.grid(), all, range_lse.as<float>(), dense_lse.as<float>());
}

void router_loss(View scores, const RouterTargets& targets, float scale, View losses, View d_scores) {
  const RoutedHeads all(targets);
  launch(judge_scores, all.grid(), all, scores.as<float>(), scale, losses.as<float>(), d_scores.as<float>());
}

void guided_parents(View anchors, View scores, const RouterTargets& targets, View parents) {
  const RoutedHeads all(targets);
  launch(choose_teacher_anchors, a_thread_each(all.rows * all.heads), all, anchors.as<Index>(), scores.as<float>(),
         parents.columns / all.heads, parents.as<Index>());
}

}  // namespace spantrain::kernels::cuda
