// Attention in two differentiable steps: choose ranges of keys, then attend to them. See docs/attention.md.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "autograd/tape.h"
#include "kernels/span_search/geometry.h"

namespace spantrain::ops {

// The location of a query in the packed batch and in its own sequence.
struct QueryPlace {
  Index own_key;   // the row of its key
  Index position;  // in its sequence
};

// The integer tables that the attention kernels work from.
struct QueryLayout {
  // A null `spans` gives dense attention.
  QueryLayout(std::span<const QueryPlace> queries, const SpanSettings* spans, Index head_count, Index head_size,
              Device device);

  // The number of search levels, each of which needs a search query: 0 if no query has an anchor to choose.
  Index levels() const { return top_k == 0 ? 0 : 1 + std::ssize(further); }
  // kernels::key_ranges, for rows of `places` or of a further level's. Spans may hold the sinks.
  Tensor ranges(const Tensor& level_places, const Tensor& anchors) const;
  // The ranges that attention reads: as ranges(), but spans start after the sinks.
  Tensor attended_ranges(const Tensor& level_places, const Tensor& anchors) const;

  struct Level {
    Tensor places;  // with this level's reaches
    Tensor strides;
    Index top_k;
    Index span_anchors;  // the most in one span of the level above
  };

  Index heads;
  Index head_dim;
  Index window = 0;
  Index dense_below = 0;
  Index widest_span = 0;  // of the last level
  Index top_k = 0;        // of level 1: no more than there are anchors
  Tensor places;
  Tensor offsets;
  std::vector<SpanGeometry::Cell> cells;  // one for each offset
  Index sinks = 0;                        // 0 also if every window holds them
  Tensor sink_ranges;                     // [R, H 2], with sinks: the sinks outside a query's window
  std::vector<Level> further;             // from level 2 on
};

// The search's queries: one matrix for each level, each [R, H D].
struct SearchQueries {
  SearchQueries() = default;
  SearchQueries(Variable only) : levels{std::move(only)} {}

  std::vector<Variable> levels;
};

// The keys that each query head reads: its window and the sinks, then its spans with their scores.
struct Routing {
  // Without anchors, there are only the window and the sinks.
  explicit Routing(const QueryLayout& layout, Tensor span_anchors = {}, Variable span_scores = {});

  Index spans() const { return anchors.columns() / heads; }

  Index heads;
  Tensor anchors;   // [R, H spans]
  Variable scores;  // likewise
  Tensor ranges;
  Tensor sink_ranges;  // undefined without sinks
  Index window;        // the most keys in a window
  Index widest_span;
  Index sinks;
};

// Runs the search, and returns the keys that each head will read. If layout.top_k is 0, it reads neither `search_q` nor
// `k`.
Routing route(Tape& tape, const SearchQueries& search_q, const Variable& k, const QueryLayout& layout);

// The queries with which a head reads its ranges and its sinks. They differ under shifted positions.
struct AttentionQueries {
  AttentionQueries(const Variable& q) : of_ranges(q), of_sinks(q) {}
  AttentionQueries(Variable ranges, Variable sinks) : of_ranges(std::move(ranges)), of_sinks(std::move(sinks)) {}

  Variable of_ranges;  // [R, H D], or [R, H (1 + spans) D] with a query for each range
  Variable of_sinks;   // [R, H D]; not touched without sinks
};

// k and v [T, G D]; the result is [R, H D].
Variable attend(Tape& tape, const AttentionQueries& q, const Variable& k, const Variable& v, const Routing& routing,
                Index head_dim);

}  // namespace spantrain::ops
