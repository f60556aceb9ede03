#include "tests/kernels/attention_chain.h"

#include "kernels/range_attention/range_attention.h"
#include "kernels/span_combine/span_combine.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::testing {

std::vector<Query> queries_of(const SpanCase& shape) {
  const std::vector<Index> starts = starts_of(shape.lengths);
  std::vector<Query> queries;
  for (Index row = shape.every - 1; row < starts.back(); row += shape.every) {
    queries.push_back({row, row - reference::first_row(starts, row)});
  }
  return queries;
}

Heads draw_heads(Trial& trial, const SpanCase& shape) {
  const Index keys = starts_of(shape.lengths).back();
  const Index rows = keys / shape.every;
  const Index width = shape.heads * shape.head_dim;
  const Index kv_width = shape.kv_heads * shape.head_dim;
  const bool lopsided = shape.routing == Routing::lopsided;
  Heads heads{trial.normal(rows, width, shape.query_deviation),
              trial.normal(rows, width, shape.search_deviation, lopsided ? shape.search_deviation : 0),
              trial.normal(keys, kv_width), trial.normal(keys, kv_width), shape.head_dim};
  if (shape.routing == Routing::tied) {
    const auto sign = [](Random& random) { return static_cast<double>(random.below(3) - 1); };
    heads.search_q = trial.draw(rows, width, sign);
    heads.k = trial.draw(keys, kv_width, sign);
  }
  if (lopsided) {  // the first keys lean the way that all search queries do
    for (Index i = 0; i < keys / 8 * kv_width; ++i)
      heads.k.cells[i].value = reference::rounded_to(trial.precision(), heads.k.cells[i].value + 2);
  }
  if (shape.search_deviation > 1 || shape.query_deviation > 1) {
    // Rounding a score in the hundreds would by itself exceed the tolerance. On this grid, scores are exact in fp32.
    for (Matrix* const factor : {&heads.q, &heads.search_q, &heads.k}) {
      for (reference::Real& cell : factor->cells) cell.value = std::round(32 * cell.value) / 32;
    }
  }
  return heads;
}

IndexMatrix places_table(const SpanSettings& settings, std::span<const Query> queries) {
  const SpanGeometry geometry(settings);
  IndexMatrix places(std::ssize(queries), kernels::kPlaceColumns);
  for (Index row = 0; row < places.rows; ++row) {
    places(row, kernels::kOwnKey) = queries[row].own_key;
    places(row, kernels::kPosition) = queries[row].position;
    places(row, kernels::kBackwardReach) = geometry.backward_reach(queries[row].position);
    places(row, kernels::kForwardReach) = geometry.forward_reach(queries[row].position);
  }
  return places;
}

IndexMatrix offsets_table(const SpanSettings& settings, std::span<const Query> queries) {
  Index last = 0;
  for (const Query& query : queries) last = std::max(last, query.position);
  const std::vector<Index> offsets = SpanGeometry(settings).anchor_offsets(last);
  return reference::tabulate<Index>(std::ssize(offsets), 1, [&](Index i, Index) { return offsets[i]; });
}

AttentionChain::AttentionChain(Operands& on, const Heads& in, const SpanSettings& settings,
                               std::span<const Query> queries)
    : on_(on),
      rows_(in.q.rows),
      heads_(in.count()),
      head_dim_(in.head_dim),
      slots_(1 + settings.top_k),
      q_(on.input(in.q)),
      search_q_(on.input(in.search_q)),
      k_(on.input(in.k)),
      v_(on.input(in.v)),
      ranges_(on.scratch(rows_, heads_ * slots_ * 2, DType::int64)) {
  const View places = on.input(places_table(settings, queries));
  if (settings.top_k > 0) {
    anchors_ = on.scratch(rows_, heads_ * settings.top_k, DType::int64);
    scores_ = on.scratch(rows_, heads_ * settings.top_k);
    kernels::span_search_forward({search_q_, k_, head_dim_}, places, on.input(offsets_table(settings, queries)),
                                 anchors_, scores_);
  }
  kernels::key_ranges(places, anchors_, heads_, SpanGeometry(settings).window(), ranges_);
}

void AttentionChain::forward(View out) {
  parts_ = on_.scratch(rows_, heads_ * slots_ * head_dim_);
  lse_ = on_.scratch(rows_, heads_ * slots_);
  kernels::range_attention_forward({q_, k_, v_, ranges_, head_dim_}, parts_, lse_);
  kernels::span_combine_forward({parts_, lse_, scores_, heads_}, out);
}

void AttentionChain::backward(const Matrix& d_out, const Heads& expected) {
  const View d_out_view = on_.input(d_out);
  const View weighted_lse = on_.scratch(rows_, lse_.columns);
  const View row_term = on_.scratch(rows_, lse_.columns);
  const View d_scores = on_.scratch(scores_.rows, scores_.columns);
  const View d_k = on_.added_to("d_k", expected.k);
  kernels::span_combine_backward({parts_, lse_, scores_, heads_}, d_out_view, weighted_lse, row_term, d_scores);
  kernels::range_attention_backward(
      {q_, k_, v_, ranges_, head_dim_}, d_out_view, weighted_lse, row_term,
      {on_.output("d_q", expected.q), on_.scratch(rows_, parts_.columns), d_k, on_.added_to("d_v", expected.v)});
  if (slots_ > 1) {
    kernels::span_search_backward({search_q_, k_, head_dim_}, anchors_, d_scores,
                                  on_.output("d_search_q", expected.search_q), d_k);
  }
}

}  // namespace spantrain::testing
