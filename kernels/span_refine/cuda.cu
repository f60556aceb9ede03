// A lane scores one anchor. All queries of a stride share its few anchors, so the keys mostly come from the cache.
#include "kernels/cuda/packs.cuh"
#include "kernels/span_refine/level.h"

namespace spantrain::kernels::cuda {
namespace {

struct LevelScorer {
  SearchLevel level;
  Matrix q, k;

  __device__ float score(Index row, Index head, Index anchor) const {
    const Index d = level.head_dim;
    const Index key_column = level.key_column(head);
    float sum = 0;
#pragma unroll 4
    for (Index column = 0; column < d; column += kPack) {
      sum = add_dot(sum, q.load(row, head * d + column, d - column), k.load(anchor, key_column + column, d - column));
    }
    return sum;
  }
};

// A warp takes one head of one row. Its first lane keeps the list, and is sent only the scores that can enter it.
__global__ void extend_best_paths(LevelScorer scorer, BestPaths best) {
  const Index row = warp_number() / scorer.level.heads;
  const Index head = warp_number() % scorer.level.heads;
  if (row >= scorer.level.rows) return;
  const bool keeps = lane() == 0;
  if (keeps) best.start(row, head);
  float worst = -kInfinity;
  for (Index parent = 0; parent < scorer.level.parents; ++parent) {
    const SpanAnchors anchors = scorer.level.anchors(row, head, parent);
    const float above = best.parent_score(row, head, parent);
    for (Index first = 0; first < anchors.count; first += kWarpSize) {
      const bool exists = first + lane() < anchors.count;
      const float score = exists ? above + scorer.score(row, head, anchors[first + lane()]) : 0;
      unsigned hopeful = __ballot_sync(kWholeWarp, exists && !(score < worst));
      while (hopeful != 0) {
        const int next = __ffs(static_cast<int>(hopeful)) - 1;
        const float offered = __shfl_sync(kWholeWarp, score, next);
        if (keeps) best.offer(row, head, parent, anchors[first + next], offered);
        worst = __shfl_sync(kWholeWarp, keeps ? best.worst(row, head) : 0, 0);
        hopeful &= __ballot_sync(kWholeWarp, lane() > next && !(score < worst));
      }
    }
  }
  if (keeps) best.finish(row, head);
}

// A thread writes one slot.
__global__ void list_parents_anchors(LevelScorer scorer, Index each, Rows<Index> anchors, Rows<float> scores) {
  const Index parents = scorer.level.parents;
  const Index row = thread_number() / (scorer.level.heads * parents * each);
  const Index column = thread_number() % (scorer.level.heads * parents * each);
  if (row >= scorer.level.rows) return;
  const Index head = column / (parents * each);
  const SpanAnchors inside = scorer.level.anchors(row, head, column / each % parents);
  const bool exists = column % each < inside.count;
  anchors[row][column] = exists ? inside[column % each] : -1;
  scores[row][column] = exists ? scorer.score(row, head, inside[column % each]) : -kInfinity;
}

}  // namespace

void refine_spans(const SearchInputs& in, const Parents& parents, const Paths& above, const Paths& kept) {
  const SearchLevel level(in, parents);
  launch(extend_best_paths, a_warp_each(level.rows * level.heads), LevelScorer{level, in.search_q, in.k},
         BestPaths(above, kept, level.heads));
}

void score_span_anchors(const SearchInputs& in, const Parents& parents, View anchors, View scores) {
  const SearchLevel level(in, parents);
  launch(list_parents_anchors, a_thread_each(anchors.size()), LevelScorer{level, in.search_q, in.k},
         anchors.columns / (level.heads * level.parents), anchors.as<Index>(), scores.as<float>());
}

}  // namespace spantrain::kernels::cuda
