// top_anchors for one row, on either device.
#pragma once

#include "kernels/log_space.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::kernels {

struct AnchorChoice {
  AnchorChoice(const View& all_places, const View& all_offsets, const View& all_scores, const View& kept_anchors,
               const View& kept_scores)
      : places(all_places.as<Index>()),
        offsets(all_offsets.as<Index>()),
        anchors(kept_anchors.as<Index>()),
        scores(all_scores.as<float>()),
        kept(kept_scores.as<float>()),
        rows(kept_anchors.rows),
        count(all_offsets.rows),
        slots(kept_anchors.columns) {}

  constexpr void choose(Index row) const {
    for (Index slot = 0; slot < slots; ++slot) {
      anchors[row][slot] = -1;
      kept[row][slot] = kLogOfZero;
    }
    for (Index a = count - 1; a >= 0; --a) {
      // Written so that a NaN is kept, and shows in the loss.
      const float score = scores[row][a];
      if (score == kLogOfZero || score <= kept[row][slots - 1]) continue;
      Index slot = slots - 1;
      for (; slot > 0 && !(score <= kept[row][slot - 1]); --slot) {
        kept[row][slot] = kept[row][slot - 1];
        anchors[row][slot] = anchors[row][slot - 1];
      }
      kept[row][slot] = score;
      anchors[row][slot] = places[row][kOwnKey] - *offsets[a];
    }
  }

  // Here `scores` and `kept` are gradients.
  constexpr void add_gradients(Index row) const {
    for (Index slot = 0; slot < slots && anchors[row][slot] >= 0; ++slot) {
      Index a = 0;
      while (places[row][kOwnKey] - *offsets[a] != anchors[row][slot]) ++a;
      scores[row][a] += kept[row][slot];
    }
  }

  Rows<const Index> places, offsets;
  Rows<Index> anchors;
  Rows<float> scores, kept;
  Index rows, count, slots;
};

}  // namespace spantrain::kernels
