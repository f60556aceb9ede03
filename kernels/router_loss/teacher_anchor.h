// guided_parents() for one head of one row, on either device.
#pragma once

#include "kernels/log_space.h"

namespace spantrain::kernels {

struct TeacherAnchorChoice {
  const Index* anchors;
  const float* scores;
  const float* log_merit;
  Index count;

  constexpr void choose(Index* parents, Index wanted) const {
    const Index teacher_anchor = best_slot([&](Index t) { return scores[t] + log_merit[t]; });
    Index chosen = 0;
    if (teacher_anchor >= 0) parents[chosen++] = anchors[teacher_anchor];
    // Overlapping spans of the level above may list an anchor twice.
    const auto unless_chosen = [&](Index t) -> float {
      for (Index i = 0; i < chosen; ++i) {
        if (parents[i] == anchors[t]) return kLogOfZero;
      }
      return scores[t];
    };
    while (chosen < wanted) {
      const Index next = best_slot(unless_chosen);
      if (next < 0) break;
      parents[chosen++] = anchors[next];
    }
    while (chosen < wanted) parents[chosen++] = -1;
  }

  // -1 if no value is above -infinity.
  template <class Value>
  constexpr Index best_slot(const Value& value) const {
    Index best = -1;
    float largest = kLogOfZero;
    for (Index t = 0; t < count; ++t) {
      if (const float candidate = value(t); candidate > largest) {
        best = t;
        largest = candidate;
      }
    }
    return best;
  }
};

}  // namespace spantrain::kernels
