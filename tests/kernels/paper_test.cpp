// The geometry of Superlinear attention, and what the paper claims for it.
#include <doctest/doctest.h>

#include "tests/kernels/attention_chain.h"

namespace spantrain::testing {
namespace {

// Marks every key of the window and of every span, position by position.
std::optional<SpanGeometry::Hole> first_hole_by_brute_force(const SpanSettings& settings, Index length) {
  for (Index position = 0; position < length; ++position) {
    std::vector<char> reached(position + 1);
    const auto mark = [&](Range keys) { std::fill(reached.begin() + keys.begin, reached.begin() + keys.end, 1); };
    mark(reference::window_of(settings, position));
    for (const Index anchor : reference::anchors(settings, position))
      mark(reference::span_of(settings, position, anchor));
    const auto hole = std::ranges::find(reached, 0);
    if (hole != reached.end()) return SpanGeometry::Hole{position, hole - reached.begin()};
  }
  return std::nullopt;
}

std::vector<float> attention_output(const Heads& heads, const SpanCase& shape, Device device) {
  Operands on(Layout::packed, device);
  const View out = on.scratch(heads.q.rows, heads.q.columns);
  AttentionChain(on, heads, shape.settings, queries_of(shape)).forward(out);
  return download<float>(out).cells;
}

// By one head: the anchors that it scores, and the keys in the ranges that the kernels hand to attention.
double keys_read(Index length) {
  const SpanCase shape{.lengths = {length}, .settings = {}, .heads = 1, .head_dim = 2};
  Trial trial(1);
  Operands on(Layout::packed);
  const std::vector<Query> queries = queries_of(shape);
  const IndexMatrix ranges =
      download<Index>(AttentionChain(on, draw_heads(trial, shape), shape.settings, queries).ranges());
  Index keys = 0;
  for (const Index offset : offsets_table(shape.settings, queries).cells) keys += length - offset;
  for (Index row = 0; row < length; ++row) {
    for (Index pair = 0; pair < ranges.columns / 2; ++pair) keys += range_at(ranges, row, pair).size();
  }
  return static_cast<double>(keys);
}

}  // namespace

TEST_CASE("position 30 has the anchors of the paper's example") {
  std::vector<Index> anchors;
  for (const Index offset : SpanGeometry({.window = 0}).anchor_offsets(30)) anchors.push_back(30 - offset);
  CHECK(anchors == std::vector<Index>{30, 27, 22, 15, 6});
}

TEST_CASE("the window is rounded up to an offset") {
  CHECK(SpanGeometry({.window = 1088}).window() == 1088);
  CHECK(SpanGeometry({.window = 1088}).window_index() == 32);
  CHECK(SpanGeometry({.window = 1024}).window() == 1088);
  CHECK(SpanGeometry({.window = 1023}).window() == 1023);
  CHECK(SpanGeometry({.window = 0}).window() == 0);
}

TEST_CASE("offsets and reaches that are whole numbers are exact") {
  const SpanGeometry squares({.backward_factor = 4, .forward_factor = 1.1});
  CHECK(squares.backward_reach(99) == 40);
  CHECK(squares.backward_reach(100) == 41);
  CHECK(squares.forward_reach(99) == 11);
  for (const double third : {1.0 / 3, 0.3333}) {
    const SpanGeometry cubes({.backward_factor = 3, .search_exponent = third, .span_exponent = 2.0 / 3});
    for (const Index s : {1, 2, 3, 5, 10, 100, 215, 2000}) {
      CHECK(cubes.offset(s) == s * s * s - 1);
      CHECK(cubes.backward_reach(s * s * s - 1) == 3 * s * s);
    }
  }
}

TEST_CASE("spans follow their definition") {
  for (const SpanSettings& settings : {SpanSettings{}, SpanSettings{3, 17, 2.5, 0.7, 0.55, 0.55}}) {
    const SpanGeometry geometry(settings);
    for (const Index position : {17, 1088, 4095, 65535, 999'999}) {
      const std::vector<Index> anchors = reference::anchors(settings, position);
      CHECK(geometry.anchor_offsets(position).size() == anchors.size());
      CHECK(std::ranges::all_of(anchors, [&](Index anchor) {
        return geometry.span(position, anchor) == reference::span_of(settings, position, anchor);
      }));
    }
  }
}

TEST_CASE("settings out of range are refused by name") {
  const auto refusal = [](const SpanSettings& settings) -> std::string {
    try {
      settings.validate();
    } catch (const InputError& error) {
      return error.what();
    }
    return "";
  };
  CHECK(refusal({}).empty());
  CHECK(refusal({.top_k = -1}).find("top_k") != std::string::npos);
  CHECK(refusal({.window = -1}).find("window") != std::string::npos);
  CHECK(refusal({.backward_factor = -1}).find("backward_factor") != std::string::npos);
  CHECK(refusal({.forward_factor = std::nan("")}).find("forward_factor") != std::string::npos);
  CHECK(refusal({.search_exponent = 0}).find("search_exponent") != std::string::npos);
  CHECK(refusal({.span_exponent = 1.5}).find("span_exponent") != std::string::npos);
}

TEST_CASE("every key is reachable when b >= 1/p and p + q >= 1") {
  constexpr Index kLength = 1200;
  for (const double p : {0.25, 1.0 / 3, 0.5, 0.55, 0.7}) {
    for (const Index window : {0, 48}) {
      const SpanSettings settings{2, window, 1 / p, 0, p, 1 - p};
      INFO("p ", p, ", window ", window);
      CHECK_FALSE(first_hole_by_brute_force(settings, kLength).has_value());
      CHECK_FALSE(SpanGeometry(settings).first_hole(kLength).has_value());
    }
  }
}

TEST_CASE("p = q = 1/2, b = 1, f = 0 leaves a hole") {
  const SpanSettings settings{.window = 0, .backward_factor = 1, .forward_factor = 0};
  CHECK(first_hole_by_brute_force(settings, 100).has_value());
  CHECK(SpanGeometry(settings).first_hole(100).has_value());
}

TEST_CASE("first_hole finds the position that brute force does") {
  constexpr Index kLength = 400;
  Random random(1, "settings");
  for (int round = 0; round < 60; ++round) {
    const SpanSettings settings{2,
                                random.below(3) * random.below(40),
                                0.5 + 2.5 * random.uniform(),
                                random.below(2) == 0 ? 0 : random.uniform(),
                                0.35 + 0.3 * random.uniform(),
                                0.35 + 0.3 * random.uniform()};
    constexpr SpanGeometry::Hole kNone{-1, -1};
    const SpanGeometry::Hole found = SpanGeometry(settings).first_hole(kLength).value_or(kNone);
    const SpanGeometry::Hole expected = first_hole_by_brute_force(settings, kLength).value_or(kNone);
    INFO("round ", round);
    CHECK(found.position == expected.position);
    if (found.position < 0) continue;
    CHECK(found.key < reference::window_of(settings, found.position).begin);
    CHECK(std::ranges::none_of(reference::anchors(settings, found.position), [&](Index anchor) {
      return reference::span_of(settings, found.position, anchor).holds({found.key, found.key + 1});
    }));
  }
}

TEST_CASE("no row depends on a later token, to the bit") {
  const SpanCase shape{.lengths = {300}, .settings = {.window = 15}, .heads = 4, .kv_heads = 2};
  Trial trial(1);
  const Heads heads = draw_heads(trial, shape);
  const Heads others = draw_heads(trial, shape);
  on_every_machine([&](Device device) {
    const std::vector<float> before = attention_output(heads, shape, device);
    for (const Index cut : {1, 16, 64, 131, 299}) {
      Heads changed = heads;
      for (Matrix Heads::*const input : {&Heads::q, &Heads::search_q, &Heads::k, &Heads::v}) {
        const Index first = cut * (heads.*input).columns;
        std::copy((others.*input).cells.begin() + first, (others.*input).cells.end(),
                  (changed.*input).cells.begin() + first);
      }
      const Index first_difference =
          std::ranges::mismatch(before, attention_output(changed, shape, device)).in1 - before.begin();
      CHECK(first_difference / heads.q.columns == cut);
    }
  });
}

TEST_CASE("keys read grow no faster than L^1.5" * doctest::skip(on_emulator())) {
  double before = keys_read(4096);
  for (Index length = 8192; length <= 131072; length *= 2) {
    const double keys = keys_read(length);
    INFO("length ", length);
    CHECK(keys / before > 2);
    CHECK(keys / before <= std::pow(2, 1.5));
    before = keys;
  }
}

}  // namespace spantrain::testing
