// References for the single steps of Superlinear attention and of the router's losses, in the kernels' own layouts.
#pragma once

#include "tests/reference/superlinear.h"

namespace spantrain::reference {

// Where a query stands.
struct Query {
  Index own_key;
  Index position;

  Index first_key() const { return own_key - position; }
};

struct Search {
  IndexMatrix anchors;  // [R, H n]
  Matrix scores;        // [R, H n]
};

// With `choose`, the n = `slots` best anchors of each head; without, all of them, the nearest first.
inline Search span_search(const Heads& in, const SpanSettings& settings, std::span<const Query> queries, Index slots,
                          bool choose) {
  const Index rows = std::ssize(queries);
  Search search{IndexMatrix(rows, in.count() * slots, -1), Matrix(rows, in.count() * slots, -kInfinity)};
  for (Index row = 0; row < rows; ++row) {
    std::vector<Index> keys = anchors(settings, queries[row].position);
    for (Index& key : keys) key += queries[row].first_key();
    for (Index head = 0; head < in.count(); ++head) {
      std::vector<ScoredAnchor> scored = score_anchors(in, row, head, keys);
      if (choose) scored = keep_best(scored, slots);
      for (Index slot = 0; slot < std::ssize(scored); ++slot) {
        search.anchors(row, head * slots + slot) = scored[slot].key;
        search.scores(row, head * slots + slot) = scored[slot].score;
      }
    }
  }
  return search;
}

// [R, H (1 + n) 2]. The span of a missing anchor is [0, 0).
inline IndexMatrix key_ranges(const SpanSettings& settings, std::span<const Query> queries, const IndexMatrix& chosen,
                              Index heads) {
  const Index spans = chosen.columns / heads;
  IndexMatrix ranges(chosen.rows, heads * (1 + spans) * 2);
  for (Index row = 0; row < ranges.rows; ++row) {
    const Index first = queries[row].first_key();
    const auto set = [&](Index pair, Range keys) {
      if (!keys.empty() || pair % (1 + spans) == 0)
        set_range(ranges, row, pair, {first + keys.begin, first + keys.end});
    };
    for (Index head = 0; head < heads; ++head) {
      set(head * (1 + spans), window_of(settings, queries[row].position));
      for (Index t = 0; t < spans; ++t) {
        const Index anchor = chosen(row, head * spans + t);
        if (anchor >= 0) set(head * (1 + spans) + 1 + t, span_of(settings, queries[row].position, anchor - first));
      }
    }
  }
  return ranges;
}

struct RangeResults {
  Matrix parts;  // [R, H S D]
  Matrix lse;    // [R, H S]
};

inline RangeResults range_attention(const Heads& in, const IndexMatrix& ranges) {
  const Index pairs = ranges.columns / 2;
  RangeResults results{Matrix(ranges.rows, pairs * in.head_dim), Matrix(ranges.rows, pairs)};
  for (Index row = 0; row < ranges.rows; ++row) {
    for (Index pair = 0; pair < pairs; ++pair) {
      const Attended attended = attend(in, row, pair / (pairs / in.count()), {range_at(ranges, row, pair)});
      std::ranges::copy(attended.out, results.parts.part(row, pair, in.head_dim).begin());
      results.lse(row, pair) = attended.lse;
    }
  }
  return results;
}

struct Combination {
  Matrix out;           // [R, H D]
  Matrix weighted_lse;  // [R, H (1 + k)]
  Matrix row_term;      // [R, H (1 + k)]
};

// Sets what the backward pass of a range is given. Where fp32 may lose its weight altogether, that is left open.
inline void weigh_range(Combination& result, Index row, Index pair, double lse, double weight, double row_term) {
  const bool idle = lse == -kInfinity;
  const bool faint = weight < 1e-25;
  result.weighted_lse(row, pair) = idle ? kInfinity : faint ? kAnyValue : lse - std::log(weight);
  result.row_term(row, pair) = idle ? 0 : faint ? kAnyValue : row_term;
}

inline void combine_head(const RangeResults& in, std::span<const Real> scores, std::span<const Real> d_out, Index row,
                         Index head, Combination& result) {
  const Index size = std::ssize(d_out);
  const Index recent = head * (1 + std::ssize(scores));
  const std::span<Real> out = result.out.part(row, head, size);
  const bool has_span = log_sum_exp(scores).value > -kInfinity;
  const std::vector<Real> gates = softmax(scores);
  if (!has_span) std::ranges::copy(in.parts.part(row, recent, size), out.begin());
  double window_weight = has_span ? 0 : 1;
  double window_term = dot(d_out, out).value;
  for (Index t = 0; t < std::ssize(scores); ++t) {
    const Index span = recent + 1 + t;
    weigh_range(result, row, span, -kInfinity, 0, 0);
    if (scores[t].value == -kInfinity) continue;
    const std::vector<Real> shares = softmax(std::vector{in.lse(row, recent), in.lse(row, span)});
    double delta = 0;
    for (Index j = 0; j < size; ++j) {
      const Real both = shares[0] * in.parts(row, recent * size + j) + shares[1] * in.parts(row, span * size + j);
      out[j] = out[j] + gates[t] * both;
      delta += d_out[j].value * both.value;
    }
    weigh_range(result, row, span, in.lse(row, span).value, gates[t].value * shares[1].value, delta);
    window_weight += gates[t].value * shares[0].value;
    window_term += gates[t].value * shares[0].value * delta;
  }
  weigh_range(result, row, recent, in.lse(row, recent).value, window_weight, window_term / window_weight);
}

inline Combination span_combine(const RangeResults& in, const Matrix& scores, const Matrix& d_out, Index heads) {
  Combination result{Matrix(d_out.rows, d_out.columns), in.lse, in.lse};
  for (Index row = 0; row < d_out.rows; ++row) {
    for (Index head = 0; head < heads; ++head) {
      combine_head(in, scores.part(row, head, scores.columns / heads), d_out.part(row, head, d_out.columns / heads),
                   row, head, result);
    }
  }
  return result;
}

struct Merits {
  Matrix log_merit;  // [n, H A]
  Matrix weight;     // [n, H]
};

inline Merits needle_targets(const IndexMatrix& ranges, const IndexMatrix& needles, Index heads) {
  const Index spans = ranges.columns / (2 * heads) - 1;
  Merits merits{Matrix(ranges.rows, heads * spans, kAnyValue), Matrix(ranges.rows, heads)};
  for (Index row = 0; row < ranges.rows; ++row) {
    for (Index head = 0; head < heads; ++head) {
      const Index recent = head * (1 + spans);
      const Range sought{needles(row, 0), std::min(needles(row, 1), range_at(ranges, row, recent).begin)};
      if (sought.empty()) continue;
      for (Index t = 0; t < spans; ++t) {
        const bool holds = range_at(ranges, row, recent + 1 + t).holds(sought);
        merits.log_merit(row, head * spans + t) = holds ? 0 : -kInfinity;
        if (holds) merits.weight(row, head) = 1;
      }
    }
  }
  return merits;
}

inline Merits distill_targets(const Matrix& range_lse, const Matrix& dense_lse) {
  const Index heads = dense_lse.columns;
  const Index spans = range_lse.columns / heads - 1;
  Merits merits{Matrix(dense_lse.rows, heads * spans, kAnyValue), Matrix(dense_lse.rows, heads)};
  for (Index row = 0; row < dense_lse.rows; ++row) {
    for (Index head = 0; head < heads; ++head) {
      const auto share = [&](Index slot) {
        return exp(range_lse(row, head * (1 + spans) + slot) - dense_lse(row, head));
      };
      double largest = 0;
      for (Index t = 0; t < spans; ++t) largest = std::max(largest, share(1 + t).value);
      if (largest == 0) continue;
      for (Index t = 0; t < spans; ++t) merits.log_merit(row, head * spans + t) = log(share(1 + t) / largest);
      merits.weight(row, head) = 1 - share(0);
    }
  }
  return merits;
}

// [n, H].
inline Matrix router_loss(const Matrix& scores, const Merits& merits) {
  const Index spans = scores.columns / merits.weight.columns;
  return tabulate(scores.rows, merits.weight.columns, [&](Index row, Index head) -> Real {
    if (merits.weight(row, head).value == 0) return 0;
    // In logarithms: the share of a span with merit may be too small even for a double.
    const std::span<const Real> all = scores.part(row, head, spans);
    std::vector<Real> with_merit(spans);
    for (Index t = 0; t < spans; ++t) with_merit[t] = all[t] + merits.log_merit(row, head * spans + t);
    return merits.weight(row, head) * (log_sum_exp(all) - log_sum_exp(with_merit));
  });
}

}  // namespace spantrain::reference
