// The kernel table: one row an op. Trial::run() says what each case has to pass.
#include <doctest/doctest.h>

#include "tests/kernels/checks.h"

namespace spantrain::testing {
namespace {

template <class Case>
void row_in(DType precision, void (*check)(Trial&, const Case&), const std::vector<Case>& cases) {
  for (size_t index = 0; index < cases.size(); ++index) {
    INFO("case ", index, " of the row, counted from 0, in ", std::string(name_of(precision)));
    Trial trial(index, precision);
    check(trial, cases[index]);
  }
}

template <class Case>
void row(void (*check)(Trial&, const Case&), const std::vector<Case>& cases) {
  for (const DType precision : {DType::fp32, DType::bf16}) row_in(precision, check, cases);
}

// No rows; less than a vector; whole vectors; a ragged end; enough for several threads.
std::vector<RowsCase> row_shapes() { return {{0, 8}, {1, 3}, {7, 64}, {5, 131}, {523, 67}}; }

constexpr SpanSettings kNarrow{.top_k = 2, .window = 8, .backward_factor = 2, .forward_factor = 1};
constexpr SpanSettings kNoWindow{.top_k = 3, .window = 0, .backward_factor = 2, .forward_factor = 0};
constexpr SpanSettings kWindowOnly{.top_k = 0, .window = 20};
constexpr SpanSettings kManySpans{.top_k = 9, .window = 3, .backward_factor = 1, .forward_factor = 0};
constexpr SpanSettings kEveryKey{.top_k = 4, .window = 1, .search_exponent = 1};
constexpr SpanSettings kWide{1, 7, 3, 0, 1.0 / 3, 2.0 / 3};
constexpr SpanSettings kFractional{3, 17, 2.5, 0.7, 0.55, 0.55};

std::vector<SpanCase> span_shapes() {
  return {
      {.lengths = {}, .settings = kNarrow},
      {.lengths = {1}, .settings = kNarrow},
      {.lengths = {7}, .settings = kNarrow},  // no anchor yet
      {.lengths = {70, 1, 33}, .settings = kNarrow, .heads = 6, .kv_heads = 2, .head_dim = 5},
      {.lengths = {67}, .settings = kNoWindow, .heads = 2, .kv_heads = 2, .head_dim = 32},
      {.lengths = {40, 30}, .settings = kWindowOnly},
      {.lengths = {75}, .settings = kManySpans, .heads = 1},  // fewer anchors than spans
      {.lengths = {90}, .settings = kWide, .heads = 1, .head_dim = 80},
      {.lengths = {50}, .settings = kFractional, .heads = 1, .head_dim = 128},
      {.lengths = {100}, .settings = kNarrow, .head_dim = 3, .routing = Routing::tied},
      {.lengths = {260}, .settings = kNarrow, .heads = 4, .head_dim = 4, .routing = Routing::lopsided},
      {.lengths = {80}, .settings = kNarrow, .search_deviation = 40},  // gates underflow
      {.lengths = {80}, .settings = kNarrow, .query_deviation = 40},   // the window's or a span's share does
  };
}

// For the ops that can leave rows without a query.
std::vector<SpanCase> span_shapes_and_few_queries() {
  std::vector<SpanCase> cases = span_shapes();
  cases.push_back({.lengths = {300, 120}, .settings = kFractional, .heads = 4, .kv_heads = 2, .every = 37});
  return cases;
}

std::vector<ExpertCase> expert_shapes() {
  return {
      {{}, 8, 2},
      {{1}, 1, 1},
      {{9, 0, 1, 30}, 5, 1},
      {{20, 7}, 7, 7, {.normalise = false}},
      {{700, 400}, 19, 3, {.scale = 2.5F}},  // enough for several threads
      {{40}, 12, 3, {.groups = 4, .top_groups = 2, .normalise = false, .scale = 0.5F}},
      {{40}, 6, 2, {.groups = 6, .top_groups = 3}},
      {{40}, 12, 4, {.groups = 3, .top_groups = 1}, -5},  // every merit is below zero
      {{12}, 128, 6, {.scale = 2.5F}, 56.8, 0.02},        // as in Nemotron-3-Nano
      {{3}, 140, 35, {.groups = 35, .top_groups = 33}},   // more choices and groups than a warp has lanes
      {.lengths = {30, 30}, .experts = 9, .top_k = 2, .deviation = 5},
      {.lengths = {30, 11}, .experts = 21, .top_k = 4, .tied = true},
      {.lengths = {40}, .experts = 12, .top_k = 3, .choice = {.groups = 4, .top_groups = 2}, .tied = true},
  };
}

}  // namespace

TEST_CASE("elementwise") { row(check_elementwise, row_shapes()); }

TEST_CASE("conversion") { row_in(DType::fp32, check_conversion, row_shapes()); }

TEST_CASE("embedding") {
  row(check_embedding, row_shapes());
  row(check_embedding, {{2200, 2}});  // a GPU sums these in three rounds
}

TEST_CASE("squared_relu") { row(check_squared_relu, row_shapes()); }

TEST_CASE("swiglu") {
  row(check_swiglu, row_shapes());
  row(check_swiglu, {{6, 80, 60}});  // the gate saturates
}

TEST_CASE("bias") {
  row(check_bias, row_shapes());
  row(check_bias, {{2100, 3}});  // a GPU sums these in three rounds
}

TEST_CASE("rotary") {
  row(check_rotary, {{0, 2, 4, 2},
                     {1, 1, 2, 1, 1},
                     {5, 3, 36, 18},
                     {7, 2, 21, 5},  // the rest of each head passes
                     {300, 9, 8, 4},
                     {6, 3, 9, 3, 3000, true},
                     {9, 2, 16, 8, Index{1} << 30, true}});  // where an fp32 angle would be noise
}

TEST_CASE("rms_norm") {
  row(check_rms_norm, row_shapes());
  row(check_rms_norm, {{4, 37, 1e-3}, {4, 37, 1e4}, {4, 37, 0}});  // epsilon matters, does not, and is all
  row(check_rms_norm, {{5, 4109}});                                // wider than a GPU's block
}

TEST_CASE("gated_norm") {
  row(check_gated_norm, row_shapes());
  row(check_gated_norm, {{9, 15, 1, 3}, {300, 132, 1, 4}, {6, 80, 60, 2}, {6, 80, 1e-3, 2}});
}

TEST_CASE("cross_entropy") {
  row_in(DType::fp32, check_cross_entropy, row_shapes());
  row_in(DType::fp32, check_cross_entropy, {{40, 5}, {3, 1}, {6, 77, 60}, {3, 5003}});
}

TEST_CASE("linear") {
  row(check_linear, {{0, 8, 8}, {1, 1, 1}, {3, 5, 7}, {67, 64, 33}, {700, 17, 36}, {130, 16, 300}});
  // Weights this large go to oneDNN.
  row(check_linear, {{0, 300, 300}, {1, 301, 259}, {13, 259, 301}, {9, 1300, 40}, {9, 40, 1300}});
}

TEST_CASE("linear_in_mixed_types") {
  row_in(DType::fp32, check_linear_in_mixed_types, {{1, 1, 1}, {1, 24, 16}, {21, 13, 35}, {19, 32, 8}});
}

TEST_CASE("grouped_linear") {
  // cuBLAS takes a group in one call if its widths are multiples of 8.
  row_in(DType::fp32, check_grouped_linear,
         {{{}, 8, 8},
          {{4}, 8, 16},
          {{3, 0, 1, 9}, 16, 24},
          {{2, 5, 0, 1}, 7, 5},
          {{2, 3, 1, 4, 2}, 24, 8, {0, 2, 4}},
          {{3}, 8, 8, {0}}});
}

TEST_CASE("total") { row_in(DType::fp32, check_total, row_shapes()); }

TEST_CASE("adamw") {
  row(check_adamw, {{0, {1e-3, 0.9, 0.98, 1e-8, 0, 1, 1}},
                    {1, {1e-3, 0.9, 0.98, 1e-8, 0, 1, 1}},
                    {131, {0.1, 0.8, 0.999, 0.01, 0.5, 0.3, 7}},
                    {40003, {3e-4, 0.9, 0.95, 1e-8, 0.1, 1, 100000}}});
}

TEST_CASE("expert_choice") {
  row_in(DType::fp32, check_expert_choice, expert_shapes());
  row_in(DType::fp32, check_softmax_expert_choice,
         {{{}, 8, 2},
          {{1}, 1, 1},
          {{700, 400}, 19, 3},
          {{3}, 140, 35},
          {.lengths = {30}, .experts = 9, .top_k = 4, .deviation = 60},  // sigmoids would tie at 1
          {.lengths = {30}, .experts = 21, .top_k = 4, .tied = true}});
}

TEST_CASE("expert_balance_loss") { row_in(DType::fp32, check_expert_balance_loss, expert_shapes()); }

TEST_CASE("expert_sort") {
  row_in(DType::fp32, check_expert_sort, {{{}, 8, 2}, {{1}, 1, 1}, {{1}, 128, 6}, {{37}, 5, 3}, {{210}, 512, 22}});
}

TEST_CASE("expert_mix") {
  row(check_expert_mix, row_shapes());
  row(check_expert_mix, {{1, 5, 1, 2}, {9, 64, 1, 6}, {200, 67, 1, 3}, {2, 600, 1, 3}});
}

TEST_CASE("causal_conv") {
  row(check_causal_conv, {{{}, 8},
                          {{1}, 1},
                          {{2, 1, 9, 3}, 21},
                          {{17}, 64, 1},
                          {{30, 5}, 37, 2, false},
                          {{12, 40}, 19, 7},
                          {{301, 230}, 70},
                          {{5, 40, 12}, 21, 12},
                          {{3, 20}, 300},
                          {{14}, 530, 12}});
  row(check_causal_conv_in_pieces, {{{1, 1, 2, 7, 1, 3, 30}, 21},
                                    {{1, 1}, 5},
                                    {{3, 2}, 16, 1},
                                    {{2, 9, 4}, 37, 6, false},
                                    {{5, 500, 2}, 70},
                                    {{1, 10, 11, 12, 30}, 21, 12},
                                    {{2, 15}, 300}});
}

TEST_CASE("ssd_scan") {
  // Chunks have 32 tokens, or 64 with a state above 32.
  row(check_ssd_scan,
      {{{}},
       {{1}},
       {{31}},
       {{32}},
       {{33}},
       {{67}},
       {{33, 1, 64, 7}},
       {.lengths = {1, 63, 64, 65}, .heads = 1, .state_size = 40},
       {.lengths = {131}, .head_dim = 5, .state_size = 33},
       {.lengths = {100}, .heads = 6, .groups = 2, .head_dim = 5, .state_size = 3},
       {.lengths = {70}, .heads = 3, .groups = 3, .head_dim = 32},
       {.lengths = {66}, .heads = 1, .head_dim = 80, .state_size = 128},
       {.lengths = {100}, .dt_bias = 8, .a_log = 7.6},  // |A| near 2000 and large steps
       {.lengths = {100}, .dt_bias = -14, .d = 0},      // steps near 1e-6
       {.lengths = {100}, .heads = 6, .groups = 2, .head_dim = 5, .state_size = 3, .dt_bias = -14, .d = 0},
       {.lengths = {70}, .step_min = 0.03F, .step_max = 0.1F},
       {.lengths = {130, 3}, .head_dim = 64, .state_size = 64},  // with the one of 80, for a GPU's tensor cores
       {.lengths = {40}, .heads = 1, .head_dim = 64, .state_size = 64, .dt_bias = 1, .a_log = 1}});
  row(check_ssd_scan_in_pieces, {{.lengths = {1, 2, 31, 1, 67, 32}, .heads = 4, .groups = 2, .head_dim = 5},
                                 {.lengths = {65, 1, 3, 64}, .state_size = 40},
                                 {.lengths = {9, 1, 5}, .heads = 1, .head_dim = 64, .state_size = 128}});
}

TEST_CASE("advance_state") {
  row_in(DType::fp32, check_advance_state,
         {{.lengths = {}, .heads = 1, .head_dim = 1, .state_size = 1},
          {.lengths = {}, .heads = 5, .head_dim = 19, .state_size = 7}});
}

TEST_CASE("span_search") {
  row(check_span_search, span_shapes_and_few_queries());
  // More anchors than a warp has lanes: for few rows of many heads, and for many rows.
  row(check_span_search,
      {{.lengths = {70}, .settings = kEveryKey, .heads = 18, .head_dim = 72, .every = 34},
       {.lengths = {37}, .settings = kEveryKey, .heads = 14, .kv_heads = 14, .head_dim = 1, .routing = Routing::tied}});
}

TEST_CASE("key_ranges") { row_in(DType::fp32, check_key_ranges, span_shapes_and_few_queries()); }

TEST_CASE("range_attention") {
  row(check_range_attention,
      {{0, 10, 16},
       {1, 1, 1},
       {23, 200, 5, 6, 2, 3},
       {19, 131, 16, 2, 2, 2},
       {9, 300, 32},
       {11, 150, 80},
       {7, 140, 128, 2, 1, 2},
       {.rows = 130, .keys = 130, .head_dim = 16, .ranges = Ranges::causal},
       {.rows = 1, .keys = 1500, .head_dim = 32, .heads = 4, .ranges = Ranges::causal},
       {.rows = 300, .keys = 75, .head_dim = 4, .heads = 4, .slots = 2, .ranges = Ranges::crowded},
       // For a GPU: several tiles and bands on tensor cores, keys split over blocks, crowded bands, the widest heads.
       {37, 150, 64, 4, 2, 2},
       {2, 1100, 64, 2, 1, 2},
       {.rows = 70, .keys = 70, .head_dim = 128, .heads = 1, .ranges = Ranges::causal},
       {.rows = 260, .keys = 22, .head_dim = 64, .heads = 4, .ranges = Ranges::crowded},
       {.rows = 35, .keys = 40, .head_dim = 200, .heads = 1}});
}

TEST_CASE("span_combine") { row(check_span_combine, span_shapes()); }

TEST_CASE("superlinear attention") { row_in(DType::fp32, check_superlinear_attention, span_shapes()); }

TEST_CASE("router_loss") {
  std::vector<SpanCase> cases = span_shapes_and_few_queries();
  cases.push_back({.lengths = {70}, .settings = kEveryKey, .every = 17});
  row_in(DType::fp32, check_needle_loss, cases);
  row_in(DType::fp32, check_distill_loss, cases);
}

}  // namespace spantrain::testing
