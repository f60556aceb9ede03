#include "kernels/span_search/span_search.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/span_search/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

// The queries, typed, and the sizes. The keys may be a whole cache, so the forward pass reads them in their own type.
struct Search {
  Search(const SearchInputs& in, const View& anchors)
      : q(in.search_q.as<float>()),
        head_dim(in.head_dim),
        heads(in.search_q.columns / head_dim),
        group_heads(heads / (in.k.columns / head_dim)),
        slots(anchors.columns / heads) {}

  Rows<const float> q;
  Index head_dim, heads, group_heads, slots;
};

// Empties every slot, then calls keep(slot of the anchor's offset, anchor, score, the head's anchors, its scores) for
// each anchor of each head, farthest first. A few queries go together: at one offset, they read adjacent keys.
template <class Key, class Keep>
void score_anchors_of(Rows<Key> k, const SearchInputs& in, const View& places, const View& offsets, const View& anchors,
                      const View& scores, const Keep& keep) {
  constexpr Index kTogether = 4;
  const Search search(in, anchors);
  const auto place = places.as<Index>();
  const auto offset = offsets.as<Index>();
  const auto kept = anchors.as<Index>();
  const auto kept_scores = scores.as<float>();
  const Index d = search.head_dim;
  const Index dense_below = in.dense_below;
  parallel_rows(ceil_div(places.rows, kTogether), kTogether * offsets.rows * in.search_q.columns,
                [&](Index block) HWY_ATTR {
                  const Range rows{block * kTogether, std::min((block + 1) * kTogether, places.rows)};
                  for (Index row = rows.begin; row < rows.end; ++row) {
                    std::fill_n(kept[row], anchors.columns, -1);
                    std::fill_n(kept_scores[row], anchors.columns, -kInfinity);
                  }
                  for (Index a = offsets.rows - 1; a >= 0; --a) {
                    for (Index row = rows.begin; row < rows.end; ++row) {
                      if (std::max(*offset[a], dense_below) > place[row][kPosition]) continue;
                      if (a > 0) prefetch(k[place[row][kOwnKey] - *offset[a - 1]], in.k.columns);
                      const Index anchor = place[row][kOwnKey] - *offset[a];
                      const Key* key = k[anchor];
                      for (Index head = 0; head < search.heads; key += d) {
                        for (const Index end = head + search.group_heads; head < end; ++head) {
                          keep(a, anchor, dot(search.q[row] + head * d, key, d), kept[row] + head * search.slots,
                               kept_scores[row] + head * search.slots);
                        }
                      }
                    }
                  }
                });
}

template <class Keep>
void score_anchors(const SearchInputs& in, const View& places, const View& offsets, const View& anchors,
                   const View& scores, const Keep& keep) {
  with_rows(in.k, [&](auto k) HWY_ATTR { score_anchors_of(k, in, places, offsets, anchors, scores, keep); });
}

}  // namespace

void search_best(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  const Index last = Search(in, anchors).slots - 1;
  score_anchors(in, places, offsets, anchors, scores,
                [last](Index, Index anchor, float score, Index* kept, float* best) {
                  // Written so that a NaN is kept, and shows in the loss.
                  if (score <= best[last]) return;
                  Index slot = last;
                  for (; slot > 0 && !(score <= best[slot - 1]); --slot) {
                    best[slot] = best[slot - 1];
                    kept[slot] = kept[slot - 1];
                  }
                  best[slot] = score;
                  kept[slot] = anchor;
                });
}

void search_all(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  score_anchors(in, places, offsets, anchors, scores,
                [](Index slot, Index anchor, float score, Index* kept, float* all) {
                  kept[slot] = anchor;
                  all[slot] = score;
                });
}

void search_backward(const SearchInputs& in, View anchors, View d_scores, View d_search_q, View d_k) {
  const Search search(in, anchors);
  const auto kept = anchors.as<Index>();
  const auto k = in.k.as<float>();
  const auto slopes = d_scores.as<float>();
  const auto d_q = d_search_q.as<float>();
  const auto d_keys = d_k.as<float>();
  const Index d = search.head_dim;
  const auto for_each_anchor = [&](Index row, const auto& body) HWY_ATTR {
    for (Index head = 0; head < search.heads; ++head) {
      const Index key_column = head / search.group_heads * d;
      for (Index i = head * search.slots; i < (head + 1) * search.slots; ++i) {
        if (kept[row][i] >= 0 && slopes[row][i] != 0) body(kept[row][i], slopes[row][i], head * d, key_column);
      }
    }
  };

  parallel_rows(anchors.rows, anchors.columns * d, [&](Index row) HWY_ATTR {
    std::fill_n(d_q[row], d_search_q.columns, 0.0F);
    for_each_anchor(row, [&](Index key, float slope, Index q_column, Index key_column)
                             HWY_ATTR { add_scaled(slope, k[key] + key_column, d_q[row] + q_column, d); });
  });
  // A task owns every n-th key, and meets the queries in order.
  const auto owners = static_cast<unsigned>(std::min<Index>(thread_count(), partition_rows(anchors.size(), d).size()));
  parallel_for(owners, [&](Index owner, int) HWY_ATTR {
    for (Index row = 0; row < anchors.rows; ++row) {
      for_each_anchor(row, [&](Index key, float slope, Index q_column, Index key_column) HWY_ATTR {
        if (static_cast<unsigned>(key) % owners != owner) return;
        add_scaled(slope, search.q[row] + q_column, d_keys[key] + key_column, d);
      });
    }
  });
}

void write_ranges(View places, View anchors, Index heads, Index window, View ranges, Index dense_below, Index sinks) {
  const auto place = places.as<Index>();
  const auto kept = anchors.as<Index>();
  const auto out = ranges.as<Index>();
  const Index spans = ranges.columns / (2 * heads) - 1;
  parallel_rows(places.rows, ranges.columns, [&](Index row) {
    const Index first_key = place[row][kOwnKey] - place[row][kPosition];
    const Index end = place[row][kOwnKey] + 1;
    const Index window_begin = place[row][kPosition] < dense_below ? first_key : std::max(first_key, end - window);
    Index* range = out[row];
    for (Index head = 0; head < heads; ++head) {
      *range++ = window_begin;
      *range++ = end;
      for (Index span = 0; span < spans; ++span) {
        const Index anchor = kept[row][head * spans + span];
        Range keys{std::max(first_key + sinks, anchor - place[row][kBackwardReach]),
                   std::min(window_begin, anchor + place[row][kForwardReach] + 1)};
        if (anchor < 0 || keys.begin >= keys.end) keys = {};
        *range++ = keys.begin;
        *range++ = keys.end;
      }
    }
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(search_best);
HWY_EXPORT(search_all);
HWY_EXPORT(search_backward);
HWY_EXPORT(write_ranges);

void span_search_forward(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  SPANTRAIN_VECTORISED(in.k.device, search_best, SearchInputs{reading(in.search_q), in.k, in.head_dim, in.dense_below},
                       places, offsets, anchors, scores);
}

void score_all_anchors(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  SPANTRAIN_VECTORISED(in.k.device, search_all, SearchInputs{reading(in.search_q), in.k, in.head_dim, in.dense_below},
                       places, offsets, anchors, scores);
}

void span_search_backward(const SearchInputs& in, View anchors, View d_scores, View d_search_q, View d_k) {
  SPANTRAIN_VECTORISED(in.k.device, search_backward, SearchInputs{reading(in.search_q), reading(in.k), in.head_dim},
                       anchors, d_scores, writing(d_search_q), adding_to(d_k));
}

void key_ranges(View places, View anchors, Index heads, Index window, View ranges, Index dense_below, Index sinks) {
  SPANTRAIN_VECTORISED(places.device, write_ranges, places, anchors, heads, window, ranges, dense_below, sinks);
}

void shifted_positions(View places, View ranges, Index distance, View positions) {
  if (places.device == Device::meta) return;
  const auto place = places.as<Index>();
  const auto range = ranges.as<Index>();
  const auto out = positions.as<Index>();
  parallel_rows(places.rows, ranges.columns, [&](Index row) {
    for (Index i = 0; i < positions.columns; ++i)
      out[row][i] = shifted_position(place[row], range[row] + 2 * i, distance);
  });
}

}  // namespace spantrain::kernels::cpu
#endif
