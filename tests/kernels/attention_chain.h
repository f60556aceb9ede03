// The attention kernels one after another: search, key ranges, range attention, combination, and back.
#pragma once

#include "tests/kernels/checks.h"
#include "tests/reference/span_steps.h"

namespace spantrain::testing {

using reference::Heads;
using reference::Query;

// The queries and the random heads of a case.
std::vector<Query> queries_of(const SpanCase& shape);
Heads draw_heads(Trial& trial, const SpanCase& shape);

// The kernels' tables, from the product's own geometry.
IndexMatrix places_table(const SpanSettings& settings, std::span<const Query> queries);
IndexMatrix offsets_table(const SpanSettings& settings, std::span<const Query> queries);

class AttentionChain {
 public:
  // Runs the search and makes the key ranges.
  AttentionChain(Operands& on, const Heads& in, const SpanSettings& settings, std::span<const Query> queries);

  View ranges() const { return ranges_; }
  void forward(View out);
  // After forward(). `expected` holds the gradient of each input.
  void backward(const Matrix& d_out, const Heads& expected);

 private:
  Operands& on_;
  Index rows_, heads_, head_dim_, slots_;
  View q_, search_q_, k_, v_;
  View anchors_, scores_, ranges_, parts_, lse_;
};

}  // namespace spantrain::testing
