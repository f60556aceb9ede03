// Superlinear attention as its definition reads, one query at a time. It shares no arithmetic with the kernels.
#pragma once

#include "kernels/span_search/geometry.h"
#include "tests/reference/matrix.h"

namespace spantrain::reference {

inline double whole_if_within(double distance, double x) {
  return std::abs(x - std::round(x)) <= distance ? std::round(x) : x;
}

constexpr double kRoundingError = 1e-9;

inline Index offset(const SpanSettings& settings, Index s) {
  const double power = whole_if_within(1e-3, 1 / settings.search_exponent);
  return static_cast<Index>(whole_if_within(kRoundingError, std::pow(s, power))) - 1;
}

inline Index window(const SpanSettings& settings) {
  Index s = 1;
  while (offset(settings, s) < settings.window) ++s;
  return offset(settings, s);
}

inline Index reach(const SpanSettings& settings, double factor, Index position) {
  const double keys = factor * std::pow(position + 1, settings.span_exponent);
  return static_cast<Index>(std::ceil(whole_if_within(kRoundingError, keys)));
}

// Positions, the nearest first.
inline std::vector<Index> anchors(const SpanSettings& settings, Index position) {
  const Index nearest = window(settings);
  std::vector<Index> found;
  for (Index s = 1; offset(settings, s) <= position; ++s) {
    if (offset(settings, s) >= nearest) found.push_back(position - offset(settings, s));
  }
  return found;
}

inline Range window_of(const SpanSettings& settings, Index position) {
  return {std::max<Index>(0, position + 1 - window(settings)), position + 1};
}

inline Range span_of(const SpanSettings& settings, Index position, Index anchor) {
  const Index last = std::min(anchor + reach(settings, settings.forward_factor, position), position - window(settings));
  const Index first = std::max(settings.sinks, anchor - reach(settings, settings.backward_factor, position));
  return first <= last ? Range{first, last + 1} : Range{};
}

// Queries [R, H D] against keys and values [T, G D].
struct Heads {
  Matrix q, search_q, k, v;
  Index head_dim = 0;

  Index count() const { return q.columns / head_dim; }
  Index kv_head(Index head) const { return head / (q.columns / k.columns); }
};

struct ScoredAnchor {
  Index key;
  Real score;
};

inline std::vector<ScoredAnchor> score_anchors(const Heads& in, Index row, Index head, std::span<const Index> keys) {
  std::vector<ScoredAnchor> scored;
  for (const Index key : keys) {
    scored.push_back(
        {key, dot(in.search_q.part(row, head, in.head_dim), in.k.part(key, in.kv_head(head), in.head_dim))});
  }
  return scored;
}

// The best first; a tie goes to the farthest.
inline std::vector<ScoredAnchor> keep_best(std::vector<ScoredAnchor> scored, Index count) {
  std::sort(scored.begin(), scored.end(), [](const ScoredAnchor& a, const ScoredAnchor& b) {
    return a.score.value != b.score.value ? a.score.value > b.score.value : a.key < b.key;
  });
  scored.resize(std::min<size_t>(scored.size(), count));
  return scored;
}

struct Attended {
  std::vector<Real> out;
  Real lse;
};

// One softmax over the keys of all `ranges`.
inline Attended attend(const Heads& in, Index row, Index head, const std::vector<Range>& ranges) {
  const Index size = in.head_dim;
  std::vector<Index> keys;
  std::vector<Real> scores;
  for (const Range range : ranges) {
    for (Index key = range.begin; key < range.end; ++key) {
      keys.push_back(key);
      scores.push_back(dot(in.q.part(row, head, size), in.k.part(key, in.kv_head(head), size)) / std::sqrt(size));
    }
  }
  const std::vector<Real> shares = softmax(scores);
  const Matrix values = tabulate(
      size, std::ssize(keys), [&](Index column, Index i) { return in.v(keys[i], in.kv_head(head) * size + column); });
  Attended attended{{}, log_sum_exp(scores)};
  for (Index column = 0; column < size; ++column) attended.out.push_back(dot(shares, values.row(column)));
  return attended;
}

// The output of the query in `row`, whose sequence starts in row `first`.
inline std::vector<Real> superlinear_head(const Heads& in, const SpanSettings& settings, Index first, Index row,
                                          Index head) {
  const Index position = row - first;
  const auto as_rows = [&](Range positions) { return Range{first + positions.begin, first + positions.end}; };
  const Range recent = as_rows(window_of(settings, position));
  std::vector<Index> keys = anchors(settings, position);
  for (Index& key : keys) key += first;
  const std::vector<ScoredAnchor> kept = keep_best(score_anchors(in, row, head, keys), settings.top_k);
  if (kept.empty()) return attend(in, row, head, {recent}).out;

  std::vector<Real> scores;
  for (const ScoredAnchor& anchor : kept) scores.push_back(anchor.score);
  const std::vector<Real> gates = softmax(scores);
  std::vector<Real> out(in.head_dim);
  for (size_t t = 0; t < kept.size(); ++t) {
    const Range span = as_rows(span_of(settings, position, kept[t].key - first));
    const Attended attended = attend(in, row, head, {span, recent});
    for (Index column = 0; column < in.head_dim; ++column) out[column] = out[column] + gates[t] * attended.out[column];
  }
  return out;
}

// [T, H D], for a query in every row. `starts` has the first row of each sequence, then T.
inline Matrix superlinear_attention(const Heads& in, const SpanSettings& settings, std::span<const Index> starts) {
  Matrix out(in.q.rows, in.q.columns);
  for (Index row = 0; row < out.rows; ++row) {
    for (Index head = 0; head < in.count(); ++head) {
      std::ranges::copy(superlinear_head(in, settings, first_row(starts, row), row, head),
                        out.part(row, head, in.head_dim).begin());
    }
  }
  return out;
}

}  // namespace spantrain::reference
