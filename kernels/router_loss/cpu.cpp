// These kernels run on the few rows that carry loss, and need no SIMD.
#include "kernels/log_space.h"
#include "kernels/router_loss/router_loss.h"
#include "kernels/router_loss/teacher_anchor.h"
#include "kernels/threads.h"

namespace spantrain::kernels::cpu {
namespace {

// Calls body(row, head, anchors, the head's log_merit, its weight).
template <class Body>
void for_each_head(const RouterTargets& targets, const Body& body) {
  if (targets.weight.device == Device::meta || targets.weight.empty()) return;
  const Index heads = targets.weight.columns;
  const Index anchors = targets.log_merit.columns / heads;
  const auto log_merit = targets.log_merit.as<float>();
  const auto weight = targets.weight.as<float>();
  parallel_rows(targets.weight.rows, 32 * heads * anchors, [&](Index row) {
    for (Index head = 0; head < heads; ++head)
      body(row, head, anchors, log_merit[row] + head * anchors, weight[row][head]);
  });
}

}  // namespace

void needle_targets(View ranges, View needles, const RouterTargets& targets) {
  const auto all_ranges = ranges.as<Index>();
  const auto needle = needles.as<Index>();
  for_each_head(targets, [&](Index row, Index head, Index anchors, float* log_merit, float& weight) {
    const Index* range = all_ranges[row] + head * (1 + anchors) * 2;
    const Range sought{needle[row][0], std::min(needle[row][1], range[0])};
    weight = 0;
    for (Index t = 0; t < anchors; ++t) {
      const bool holds = !sought.empty() && Range{range[2 + 2 * t], range[3 + 2 * t]}.holds(sought);
      log_merit[t] = holds ? 0 : kLogOfZero;
      if (holds) weight = 1;
    }
  });
}

void distill_targets(View range_lse, View dense_lse, const RouterTargets& targets) {
  const auto all_lse = range_lse.as<float>();
  const auto dense = dense_lse.as<float>();
  for_each_head(targets, [&](Index row, Index head, Index anchors, float* log_merit, float& weight) {
    const float* lse = all_lse[row] + head * (1 + anchors);
    float largest = kLogOfZero;
    for (Index t = 0; t < anchors; ++t) largest = std::max(largest, lse[1 + t]);
    const bool any = largest != kLogOfZero;
    for (Index t = 0; t < anchors; ++t) log_merit[t] = any ? lse[1 + t] - largest : kLogOfZero;
    weight = any ? std::max(-std::expm1(lse[0] - dense[row][head]), 0.0F) : 0;
  });
}

void router_loss(View scores, const RouterTargets& targets, float scale, View losses, View d_scores) {
  const auto all_scores = scores.as<float>();
  const auto all_d_scores = d_scores.as<float>();
  const auto loss = losses.as<float>();
  for_each_head(targets, [&](Index row, Index head, Index anchors, const float* log_merit, float weight) {
    const float* score = all_scores[row] + head * anchors;
    float* d_score = all_d_scores[row] + head * anchors;
    loss[row][head] = 0;
    std::fill_n(d_score, anchors, 0.0F);
    if (weight == 0) return;
    const LogSum all(anchors, [&](Index t) { return score[t]; });
    const LogSum good(anchors, [&](Index t) { return all.log_share(score[t]) + log_merit[t]; });
    loss[row][head] = -weight * good.log();
    for (Index t = 0; t < anchors; ++t) {
      d_score[t] = scale * weight * (all.share(score[t]) - good.share(all.log_share(score[t]) + log_merit[t]));
    }
  });
}

void guided_parents(View anchors, View scores, const RouterTargets& targets, View parents) {
  const auto all_anchors = anchors.as<Index>();
  const auto all_scores = scores.as<float>();
  const auto chosen = parents.as<Index>();
  const Index wanted = parents.columns / targets.weight.columns;
  for_each_head(targets, [&](Index row, Index head, Index count, const float* log_merit, float) {
    TeacherAnchorChoice{all_anchors[row] + head * count, all_scores[row] + head * count, log_merit, count}.choose(
        chosen[row] + head * wanted, wanted);
  });
}

}  // namespace spantrain::kernels::cpu
