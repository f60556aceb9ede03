// For each op: what a case of it states, and the check that holds the kernels against the reference in that case.
#pragma once

#include <limits>
#include <numeric>
#include <vector>

#include "kernels/adamw/adamw.h"
#include "kernels/expert_choice/expert_choice.h"
#include "kernels/span_search/geometry.h"
#include "tests/kernels/trial.h"

namespace spantrain::testing {

// The lengths of the sequences in a batch.
using Lengths = std::vector<Index>;

// The first row of each sequence, then the row count.
inline std::vector<Index> starts_of(const Lengths& lengths) {
  std::vector<Index> starts(lengths.size() + 1);
  std::partial_sum(lengths.begin(), lengths.end(), starts.begin() + 1);
  return starts;
}

struct RowsCase {
  Index rows;
  Index columns;
  double deviation = 1;  // of the input
  Index groups = 1;      // of gated_norm; for expert_mix, the experts of a token
};
void check_elementwise(Trial& trial, const RowsCase& shape);
void check_conversion(Trial& trial, const RowsCase& shape);
void check_embedding(Trial& trial, const RowsCase& shape);
void check_squared_relu(Trial& trial, const RowsCase& shape);
void check_swiglu(Trial& trial, const RowsCase& shape);
void check_bias(Trial& trial, const RowsCase& shape);
void check_rms_norm(Trial& trial, const RowsCase& shape);
void check_gated_norm(Trial& trial, const RowsCase& shape);
void check_cross_entropy(Trial& trial, const RowsCase& shape);
void check_expert_mix(Trial& trial, const RowsCase& shape);
void check_total(Trial& trial, const RowsCase& shape);

struct RotaryCase {
  Index rows;
  Index heads;
  Index head_dim;
  Index pairs;          // that turn
  Index length = 3000;  // positions lie below it
  bool position_for_each_head = false;
};
void check_rotary(Trial& trial, const RotaryCase& shape);

struct LinearCase {
  Index rows;
  Index in;
  Index out;
};
void check_linear(Trial& trial, const LinearCase& shape);
// With each of x, the weight and y in fp32 and in bf16.
void check_linear_in_mixed_types(Trial& trial, const LinearCase& shape);

struct GroupedLinearCase {
  Lengths heights;  // of the groups
  Index in;
  Index out;
  std::vector<Index> without_weight{};  // the numbers of the groups that are left out
};
// Likewise in every mix of types.
void check_grouped_linear(Trial& trial, const GroupedLinearCase& shape);

struct AdamWCase {
  Index size;
  kernels::AdamWStep step;
};
void check_adamw(Trial& trial, const AdamWCase& shape);

struct ExpertCase {
  Lengths lengths;
  Index experts;
  Index top_k;
  kernels::ExpertChoice choice{};
  double bias = 0;  // its mean
  double bias_deviation = 0.1;
  double deviation = 1;  // of the logits
  bool tied = false;     // logits are 0, 1 or 2, and all biases equal
};
void check_expert_choice(Trial& trial, const ExpertCase& shape);
void check_softmax_expert_choice(Trial& trial, const ExpertCase& shape);
void check_expert_balance_loss(Trial& trial, const ExpertCase& shape);
void check_expert_sort(Trial& trial, const ExpertCase& shape);

struct ConvCase {
  Lengths lengths;
  Index channels;
  Index taps = 4;
  bool bias = true;
};
void check_causal_conv(Trial& trial, const ConvCase& shape);
// Here the lengths are those of the pieces of one sequence.
void check_causal_conv_in_pieces(Trial& trial, const ConvCase& shape);

struct ScanCase {
  Lengths lengths;
  Index heads = 2;
  Index groups = 1;
  Index head_dim = 8;
  Index state_size = 16;
  double dt_bias = -3;  // typical values
  double a_log = 0;
  double d = 1;
  float step_min = 0;
  float step_max = std::numeric_limits<float>::infinity();
};
void check_ssd_scan(Trial& trial, const ScanCase& shape);
// Here the lengths are those of the pieces of one sequence.
void check_ssd_scan_in_pieces(Trial& trial, const ScanCase& shape);
// `lengths` is not read.
void check_advance_state(Trial& trial, const ScanCase& shape);

enum class Routing : std::uint8_t {
  random,
  tied,      // search queries and keys are -1, 0 or 1, so many scores are equal
  lopsided,  // most queries choose the anchors nearest to one place
};

struct SpanCase {
  Lengths lengths;
  SpanSettings settings;
  Index heads = 2;
  Index kv_heads = 1;
  Index head_dim = 16;
  Routing routing = Routing::random;
  double search_deviation = 0.3;
  double query_deviation = 1;
  Index every = 1;  // only each `every`-th row has a query
};
void check_span_search(Trial& trial, const SpanCase& shape);
void check_key_ranges(Trial& trial, const SpanCase& shape);
void check_span_combine(Trial& trial, const SpanCase& shape);
void check_superlinear_attention(Trial& trial, const SpanCase& shape);
void check_needle_loss(Trial& trial, const SpanCase& shape);
void check_distill_loss(Trial& trial, const SpanCase& shape);

enum class Ranges : std::uint8_t {
  scattered,  // anywhere; some are empty
  causal,     // row r reads the keys up to its own, the last row's being the last
  crowded,    // all nearly the same
};

struct RangeCase {
  Index rows;
  Index keys;
  Index head_dim;
  Index heads = 2;
  Index kv_heads = 1;
  Index slots = 1;
  Ranges ranges = Ranges::scattered;
};
void check_range_attention(Trial& trial, const RangeCase& shape);

}  // namespace spantrain::testing
