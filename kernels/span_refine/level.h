// Code that the CPU and CUDA kernels share for search levels after the first: where a level's anchors are, and how a
// head keeps its best paths.
#pragma once

#include "kernels/log_space.h"
#include "kernels/span_refine/span_refine.h"

namespace spantrain::kernels {

// The anchors inside one parent span, as key rows.
struct SpanAnchors {
  Index first;  // the first anchor on the stride
  Index stride;
  Index last;   // the parent's last key
  Index count;  // including `last`; 0 if there is no parent

  constexpr Index operator[](Index i) const { return i + 1 < count ? first + i * stride : last; }
};

// Typed views of the parent spans, with their sizes.
class SearchLevel {
 public:
  SearchLevel(const SearchInputs& in, const Parents& spans)
      : rows(in.search_q.rows),
        head_dim(in.head_dim),
        heads(in.search_q.columns / head_dim),
        group_heads(in.search_q.columns / in.k.columns),
        parents(spans.ranges.columns / (2 * heads) - 1),
        places_(spans.places.as<Index>()),
        strides_(spans.strides.as<Index>()),
        ranges_(spans.ranges.as<Index>()) {}

  constexpr Index first_key(Index row) const { return places_[row][kOwnKey] - places_[row][kPosition]; }
  constexpr Index key_column(Index head) const { return head / group_heads * head_dim; }

  constexpr SpanAnchors anchors(Index row, Index head, Index parent) const {
    const Index* range = ranges_[row] + 2 * (head * (1 + parents) + 1 + parent);
    const Index stride = *strides_[row];
    if (range[0] >= range[1]) return {0, stride, 0, 0};
    const Index first = first_key(row) + round_up(range[0] - first_key(row), stride);
    const Index last = range[1] - 1;
    return {first, stride, last, first < last ? ceil_div(last - first, stride) + 1 : 1};
  }

  Index rows, head_dim, heads, group_heads, parents;

 private:
  Rows<const Index> places_, strides_, ranges_;
};

// Each head's best paths so far, best first, in the kernel's outputs. The order of the calls to offer() does not
// matter. Until finish(), the place of a path's first anchor holds the number of its parent.
class BestPaths {
 public:
  BestPaths(const Paths& above, const Paths& kept, Index heads)
      : above_anchors_(above.anchors.as<Index>()),
        above_scores_(above.scores.as<float>()),
        anchors_(kept.anchors.as<Index>()),
        scores_(kept.scores.as<float>()),
        heads_(heads),
        parents_(above.scores.columns / heads),
        slots_(kept.scores.columns / heads),
        levels_above_(above.anchors.columns / above.scores.columns) {}

  constexpr float parent_score(Index row, Index head, Index parent) const {
    return above_scores_[row][head * parents_ + parent];
  }
  // A score below it need not be offered.
  constexpr float worst(Index row, Index head) const { return scores_[row][(head + 1) * slots_ - 1]; }

  constexpr void start(Index row, Index head) const {
    for (Index slot = 0; slot < slots_; ++slot) {
      anchors_at(row, head, levels_above_)[slot] = anchors_at(row, head, 0)[slot] = -1;
      scores_[row][head * slots_ + slot] = kLogOfZero;
    }
  }

  // `score` is the whole path's. A NaN is kept, and shows in the loss.
  constexpr void offer(Index row, Index head, Index parent, Index anchor, float score) const {
    Index* anchors = anchors_at(row, head, levels_above_);
    Index* parents = anchors_at(row, head, 0);
    float* scores = scores_[row] + head * slots_;
    const auto beats = [&](Index other) {
      if (score != scores[other]) return !(score < scores[other]);
      return anchor != anchors[other] ? anchor < anchors[other] : parent < parents[other];
    };
    // It takes the place of another path to the same anchor, or else of the worst.
    Index slot = 0;
    while (slot + 1 < slots_ && anchors[slot] != anchor) ++slot;
    if (!beats(slot)) return;
    for (; slot > 0 && beats(slot - 1); --slot) {
      anchors[slot] = anchors[slot - 1];
      parents[slot] = parents[slot - 1];
      scores[slot] = scores[slot - 1];
    }
    anchors[slot] = anchor;
    parents[slot] = parent;
    scores[slot] = score;
  }

  constexpr void finish(Index row, Index head) const {
    for (Index slot = 0; slot < slots_; ++slot) {
      const Index parent = anchors_at(row, head, 0)[slot];
      for (Index level = 0; level < levels_above_; ++level) {
        anchors_at(row, head, level)[slot] =
            parent < 0 ? -1 : above_anchors_[row][(level * heads_ + head) * parents_ + parent];
      }
    }
  }

 private:
  // Levels count from 0 here.
  constexpr Index* anchors_at(Index row, Index head, Index level) const {
    return anchors_[row] + (level * heads_ + head) * slots_;
  }

  Rows<const Index> above_anchors_;
  Rows<const float> above_scores_;
  Rows<Index> anchors_;
  Rows<float> scores_;
  Index heads_, parents_, slots_, levels_above_;
};

}  // namespace spantrain::kernels
