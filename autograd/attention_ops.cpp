#include "autograd/attention_ops.h"

#include <algorithm>

#include "autograd/repeat.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/merge_attention/merge_attention.h"
#include "kernels/range_attention/range_attention.h"
#include "kernels/span_combine/span_combine.h"
#include "kernels/span_refine/span_refine.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::ops {
namespace {

// The `places` table of the queries. It has no reaches if `geometry` is null.
Tensor place_table(std::span<const QueryPlace> queries, const SpanGeometry* geometry, Index level, Device device) {
  std::vector<Index> table;
  table.reserve(queries.size() * kernels::kPlaceColumns);
  for (const auto [own_key, position] : queries) {
    table.insert(table.end(), {own_key, position, geometry != nullptr ? geometry->backward_reach(position, level) : 0,
                               geometry != nullptr ? geometry->forward_reach(position, level) : 0});
  }
  return Tensor::of_indices(table, kernels::kPlaceColumns, device);
}

Tensor sink_table(std::span<const QueryPlace> queries, const SpanSettings& spans, Index window, Index heads,
                  Device device) {
  std::vector<Index> table;
  table.reserve(queries.size() * heads * 2);
  for (const auto [own_key, position] : queries) {
    const Index count = position < spans.dense_below ? 0 : std::clamp<Index>(position + 1 - window, 0, spans.sinks);
    for (Index head = 0; head < heads; ++head)
      table.insert(table.end(), {own_key - position, own_key - position + count});
  }
  return Tensor::of_indices(table, 2 * heads, device);
}

Index widest_span_at(const SpanGeometry& geometry, Index position, Index level) {
  return geometry.backward_reach(position, level) + geometry.forward_reach(position, level) + 1;
}

QueryLayout::Level further_level(std::span<const QueryPlace> queries, const SpanGeometry& geometry, Index level,
                                 Index top_k, Device device) {
  std::vector<Index> strides;
  strides.reserve(queries.size());
  Index span_anchors = 1;
  for (const QueryPlace& query : queries) {
    const Index stride = strides.emplace_back(geometry.stride(query.position, level));
    const Index keys = std::min(widest_span_at(geometry, query.position, level - 1), query.position + 1);
    span_anchors = std::max(span_anchors, kernels::most_span_anchors(keys, stride));
  }
  return {place_table(queries, &geometry, level, device), Tensor::of_indices(strides, 1, device), top_k, span_anchors};
}

// The paths that the search has kept so far: see kernels::Paths.
struct KeptPaths {
  KeptPaths(const QueryLayout& layout, Index levels, Index each)
      : anchors(layout.places.sibling(layout.places.rows(), levels * layout.heads * each)),
        scores(anchors.rows(), layout.heads * each, DType::fp32, anchors.device()) {}

  kernels::Paths views() const { return {anchors, scores}; }
  Tensor anchors_of(Index level) const {
    return anchors.slice_columns({(level - 1) * scores.columns(), level * scores.columns()});
  }

  Tensor anchors;
  Tensor scores;
};

const Tensor& places_at(const QueryLayout& layout, Index level) {
  return level == 1 ? layout.places : layout.further[level - 2].places;
}

KeptPaths search_levels(const SearchQueries& search_q, const Tensor& k, const QueryLayout& layout) {
  const auto inputs = [&](Index level) {
    return kernels::SearchInputs{search_q.levels.at(level - 1).value, k, layout.head_dim, layout.dense_below};
  };
  KeptPaths paths(layout, 1, layout.top_k);
  kernels::span_search_forward(inputs(1), layout.places, layout.offsets, paths.anchors, paths.scores);
  for (Index level = 2; level <= layout.levels(); ++level) {
    const QueryLayout::Level& own = layout.further[level - 2];
    const Tensor parents = layout.ranges(places_at(layout, level - 1), paths.anchors_of(level - 1));
    const KeptPaths above = std::exchange(paths, KeptPaths(layout, level, own.top_k));
    kernels::refine_spans(inputs(level), {own.places, own.strides, parents}, above.views(), paths.views());
  }
  return paths;
}

// Of a matrix whose heads each have one or more ranges: `width` columns of each head's first range, a row for each.
Tensor of_first_range(const Tensor& all, Index heads, Index width) {
  return all.reshaped(all.rows() * heads, all.columns() / heads).slice_columns({0, width});
}

kernels::AttentionInputs sink_inputs(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing) {
  return {q, k, v, routing.sink_ranges, q.columns() / routing.heads, routing.sinks};
}

// With a query for each range, the kernel sees each range as a head of its own.
kernels::AttentionInputs range_inputs(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing,
                                      Index head_dim) {
  return {q, k, v, routing.ranges, head_dim, routing.window, routing.widest_span};
}

// Attends to the sinks, and merges the result into each window's part.
void attend_to_sinks(const kernels::AttentionInputs& in, const Tensor& parts, const Tensor& lse) {
  const Tensor sink_parts = parts.sibling(parts.rows(), in.q.columns);
  const Tensor sink_lse = lse.sibling(lse.rows(), in.heads());
  kernels::range_attention_forward(in, sink_parts, sink_lse);
  kernels::merge_attention(of_first_range(sink_parts, in.heads(), in.head_dim), of_first_range(sink_lse, in.heads(), 1),
                           of_first_range(parts, in.heads(), in.head_dim), of_first_range(lse, in.heads(), 1));
}

// [R, H], from a value for each range.
Tensor of_windows(const Tensor& all, Index heads) {
  Tensor windows = all.sibling(all.rows(), heads);
  kernels::copy(of_first_range(all, heads, 1), of_first_range(windows, heads, 1));
  return windows;
}

}  // namespace

QueryLayout::QueryLayout(std::span<const QueryPlace> queries, const SpanSettings* spans, Index head_count,
                         Index head_size, Device device)
    : heads(head_count), head_dim(head_size) {
  Index last_position = 0;
  for (const QueryPlace& query : queries) last_position = std::max(last_position, query.position);
  if (spans == nullptr || last_position < spans->dense_below) {
    places = place_table(queries, nullptr, 1, device);
    window = last_position + 1;
    return;
  }
  const SpanGeometry geometry(*spans);
  places = place_table(queries, &geometry, 1, device);
  window = geometry.window();
  if (std::ranges::any_of(queries, [&](const QueryPlace& query) { return query.position < spans->dense_below; }))
    dense_below = spans->dense_below;
  offsets = Tensor::of_indices(geometry.anchor_offsets(last_position), 1, device);
  cells = geometry.anchor_cells(last_position);
  if (last_position >= window) sinks = spans->sinks;
  if (sinks > 0) sink_ranges = sink_table(queries, *spans, window, heads, device);
  widest_span = widest_span_at(geometry, last_position, spans->search_steps - 1);
  top_k = std::min(spans->top_k, offsets.rows());
  for (Index level = 2; level < spans->search_steps && top_k > 0; ++level)
    further.push_back(further_level(queries, geometry, level, std::min(spans->top_k, last_position + 1), device));
}

Tensor QueryLayout::ranges(const Tensor& level_places, const Tensor& anchors) const {
  Tensor table = level_places.sibling(level_places.rows(), 2 * (heads + anchors.columns()));
  kernels::key_ranges(level_places, anchors, heads, window, table, dense_below);
  return table;
}

Tensor QueryLayout::attended_ranges(const Tensor& level_places, const Tensor& anchors) const {
  Tensor table = level_places.sibling(level_places.rows(), 2 * (heads + anchors.columns()));
  kernels::key_ranges(level_places, anchors, heads, window, table, dense_below, sinks);
  return table;
}

Routing::Routing(const QueryLayout& layout, Tensor span_anchors, Variable span_scores)
    : heads(layout.heads),
      anchors(std::move(span_anchors)),
      scores(std::move(span_scores)),
      ranges(layout.attended_ranges(places_at(layout, std::max<Index>(layout.levels(), 1)), anchors)),
      sink_ranges(layout.sink_ranges),
      window(std::max(layout.window, layout.dense_below)),
      widest_span(layout.widest_span),
      sinks(layout.sinks) {}

Routing route(Tape& tape, const SearchQueries& search_q, const Variable& k, const QueryLayout& layout) {
  const Index levels = layout.levels();
  if (levels == 0) return Routing(layout);

  const KeptPaths paths = search_levels(search_q, k.value, layout);
  const Variable scores = tape.output(paths.scores);
  // A path's score is a sum, so each level gets the same gradient.
  tape.record([search_q, k, paths, levels, head_dim = layout.head_dim, d_scores = scores.gradient] {
    const Tensor gradient = d_scores->take();
    for (Index level = 1; level <= levels; ++level) {
      const Variable& own = search_q.levels[level - 1];
      const Tensor d_own = own.gradient->target();
      kernels::span_search_backward({own.value, k.value, head_dim}, paths.anchors_of(level), gradient, d_own,
                                    k.gradient->sum());
      own.gradient->commit(d_own);
    }
  });
  return Routing(layout, paths.anchors_of(levels), scores);
}

Variable attend(Tape& tape, const AttentionQueries& q, const Variable& k, const Variable& v, const Routing& routing,
                Index head_dim) {
  const Index rows = q.of_ranges.value.rows();
  const Index heads = routing.heads;
  const bool gated = routing.spans() > 0;
  const Tensor lse(rows, heads * (1 + routing.spans()), DType::fp32, k.value.device());
  const Tensor parts = q.of_ranges.value.sibling(rows, lse.columns() * head_dim);
  kernels::range_attention_forward(range_inputs(q.of_ranges.value, k.value, v.value, routing, head_dim), parts, lse);
  if (routing.sinks > 0) attend_to_sinks(sink_inputs(q.of_sinks.value, k.value, v.value, routing), parts, lse);
  Variable out = tape.output(gated ? parts.sibling(rows, heads * head_dim) : parts);
  if (gated) kernels::span_combine_forward({parts, lse, routing.scores.value, heads}, out.value);

  tape.record([head_dim, q, k, v, routing, heads, gated, parts, lse, d_out = out.gradient] {
    // Offloaded keys and values have moved since the forward pass, so its views would be stale.
    const kernels::AttentionInputs in = range_inputs(q.of_ranges.value, k.value, v.value, routing, head_dim);
    const Tensor gradient = d_out->take();
    const Tensor weighted_lse = lse.sibling(lse.rows(), lse.columns());
    const Tensor row_term = lse.sibling(lse.rows(), lse.columns());
    const Tensor d_scores = gated ? routing.scores.gradient->target() : Tensor();
    kernels::span_combine_backward({parts, lse, routing.scores.value, heads}, gradient, weighted_lse, row_term,
                                   d_scores);
    if (gated) routing.scores.gradient->commit(d_scores);

    // The parts are no longer needed, so the kernel reuses them as scratch, which has the same size.
    const Tensor d_q = q.of_ranges.gradient->target();
    kernels::range_attention_backward(in, repeat_columns(gradient, in.head_dim, in.heads() / heads), weighted_lse,
                                      row_term,
                                      {d_q, in.slots() > 1 ? parts : d_q, k.gradient->sum(), v.gradient->sum()});
    q.of_ranges.gradient->commit(d_q);
    if (routing.sinks == 0) return;

    const Tensor d_sink_q = q.of_sinks.gradient->target();
    kernels::range_attention_backward(sink_inputs(q.of_sinks.value, k.value, v.value, routing), gradient,
                                      of_windows(weighted_lse, heads), of_windows(row_term, heads),
                                      {d_sink_q, d_sink_q, k.gradient->sum(), v.gradient->sum()});
    q.of_sinks.gradient->commit(d_sink_q);
  });
  return out;
}

}  // namespace spantrain::ops
