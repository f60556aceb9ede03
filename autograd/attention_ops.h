// Attention in two differentiable steps: choose ranges of keys, then attend to them. See docs/attention.md.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "autograd/tape.h"
#include "kernels/span_search/geometry.h"

namespace spantrain::ops {

// Where a query stands.
struct QueryPlace {
  Index own_key;   // the row of its key
  Index position;  // in its sequence
};

// The integer tables that the attention kernels work from.
struct QueryLayout {
  // Dense attention without `spans`.
  QueryLayout(std::span<const QueryPlace> queries, const SpanSettings* spans, Index head_count, Index head_size,
              Device device);

  // How many search queries it takes: none if no query has an anchor to choose.
  Index levels() const { return top_k == 0 ? 0 : 1 + std::ssize(further); }
  // kernels::key_ranges, for rows of `places` or of a further level's. Spans may hold the sinks.
  Tensor ranges(const Tensor& level_places, const Tensor& anchors) const;
  // The same as attention reads them: spans start after the sinks.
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
  Tensor sink_ranges;                     // [R, H 2], with sinks: those that a query's window lacks
  std::vector<Level> further;             // from level 2 on
};

// One for each level of the search, each [R, H D].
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
  Index window;        // the most keys of one
  Index widest_span;
  Index sinks;
};

// Neither input is touched when layout.top_k is 0.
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
