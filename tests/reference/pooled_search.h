// The pooled search as its definition reads: every maximum is taken over the tokens themselves.
#pragma once

#include "tests/reference/span_steps.h"

namespace spantrain::reference {

// Column by column, over some rows. Of equal values, the first.
inline std::vector<Real> maxima(const Matrix& tokens, Range rows) {
  std::vector<Real> largest(tokens.row(rows.begin).begin(), tokens.row(rows.begin).end());
  for (Index row = rows.begin; row < rows.end; ++row) {
    for (Index column = 0; column < tokens.columns; ++column) {
      if (tokens(row, column).value > largest[column].value) largest[column] = tokens(row, column);
    }
  }
  return largest;
}

// The positions that the key of an anchor is pooled over.
inline Range pooled_positions(const SpanSettings& settings, Index position, Index anchor) {
  Index s = 1;
  while (offset(settings, s) < position - anchor) ++s;
  const Index cell = offset(settings, s + 1) - offset(settings, s);
  Index block = 1;
  while (2 * block <= cell / 2 && 2 * block <= offset(settings, s) + 1) block *= 2;
  return {std::max<Index>(anchor - cell + 1, 0) / block * block, (anchor / block + 1) * block};
}

// The nearest first.
inline std::vector<ScoredAnchor> score_pooled(const Matrix& tokens, const SpanSettings& settings, Index query_window,
                                              const Query& query) {
  if (query.position < settings.dense_below) return {};
  const Index first = query.first_key();
  std::vector<Real> pooled = maxima(tokens, {std::max(first, query.own_key + 1 - query_window), query.own_key + 1});
  for (Real& cell : pooled) cell = cell.value > 0 ? cell * cell / std::sqrt(tokens.columns) : 0;
  std::vector<ScoredAnchor> scored;
  for (const Index anchor : anchors(settings, query.position)) {
    const Range positions = pooled_positions(settings, query.position, anchor);
    scored.push_back({first + anchor, dot(pooled, maxima(tokens, {first + positions.begin, first + positions.end}))});
  }
  return scored;
}

}  // namespace spantrain::reference
