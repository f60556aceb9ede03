// A search of more than two steps, and dense attention below a position: the kernels, and the ops that chain them.
#include "tests/reference/search_levels.h"

#include <doctest/doctest.h>

#include "autograd/router_loss.h"
#include "kernels/span_refine/span_refine.h"
#include "tests/kernels/attention_chain.h"
#include "tests/kernels/tensors.h"
#include "tests/support/closeness.h"

namespace spantrain::testing {
namespace {

using reference::SearchingHead;

SpanSettings in_steps(Index steps, SpanSettings settings) {
  settings.set_search_steps(steps);
  return settings;
}

// A query in every row.
struct SearchCase {
  SearchCase(Trial& trial, const SpanCase& given) : shape(given), queries(queries_of(given)) {
    levels.push_back(draw_heads(trial, shape));
    while (std::ssize(levels) + 1 < shape.settings.search_steps) {
      levels.push_back(levels.front());
      levels.back().search_q = draw_heads(trial, shape).search_q;
    }
    for (const Query& query : queries) places.push_back({query.own_key, query.position});
  }

  Index rows() const { return std::ssize(queries); }
  SearchingHead head(Index row, Index number) const {
    return {levels, shape.settings, queries[row].first_key(), row, number};
  }

  SpanCase shape;
  std::vector<Query> queries;
  std::vector<Heads> levels;
  std::vector<ops::QueryPlace> places;
};

// The reference's paths after a level, in the kernels' layouts.
struct PathTables {
  PathTables(const SearchCase& search, Index level)
      : slots(search.shape.heads * search.shape.settings.top_k),
        anchors(search.rows(), level * slots, -1),
        scores(search.rows(), slots, -reference::kInfinity),
        ranges(search.rows(), 2 * (search.shape.heads + slots)) {
    const Index top_k = search.shape.settings.top_k;
    for (Index i = 0; i < search.rows() * search.shape.heads; ++i) {
      const SearchingHead own = search.head(i / search.shape.heads, i % search.shape.heads);
      Index slot = own.head * top_k;
      for (const reference::SearchPath& path : own.paths(level)) {
        for (Index m = 0; m < level; ++m) anchors(own.row, m * slots + slot) = own.first + path.anchors[m];
        scores(own.row, slot) = path.score;
        set_range(ranges, own.row, own.head + 1 + slot++, own.span(level, path.anchors.back()));
      }
    }
  }

  Index slots;
  IndexMatrix anchors;
  Matrix scores;
  IndexMatrix ranges;  // without the windows
};

void check_last_level(const SpanCase& shape, DType type) {
  Trial trial(1, type);
  const SearchCase search(trial, shape);
  const Index level = std::ssize(search.levels);
  const PathTables above(search, level - 1);
  const PathTables kept(search, level);
  const IndexMatrix strides = reference::tabulate<Index>(search.rows(), 1, [&](Index row, Index) {
    return reference::stride(shape.settings, search.queries[row].position, level);
  });
  const IndexMatrix places = places_table(shape.settings, search.queries);
  Trial::run([&](Operands& on) {
    kernels::refine_spans(
        {on.input(search.levels.back().search_q, type), on.input(search.levels.back().k, type), shape.head_dim},
        {on.input(places), on.input(strides), on.input(above.ranges)},
        {on.input(above.anchors), on.input(above.scores)},
        {on.output("anchors", kept.anchors), on.output("scores", kept.scores)});
  });
}

// The output and the router's loss by the reference, with a needle for each row that carries loss.
struct ReferencePass {
  ReferencePass(Trial& trial, const SearchCase& search, RouterLoss kind)
      : out(search.rows(), search.levels[0].q.columns), d_out(trial.normal(out.rows, out.columns)) {
    const Index heads = search.shape.heads;
    for (Index i = 0; i < search.rows() * heads; ++i) {
      std::ranges::copy(search.head(i / heads, i % heads).output(),
                        out.part(i / heads, i % heads, search.shape.head_dim).begin());
    }
    for (Index row = 3; row < search.rows(); row += 7) {
      const Index begin = row - trial.below(search.queries[row].position + 1);
      const Range needle = needles.emplace_back(Range{begin, std::min(begin + 3, row + 1)});
      loss_queries.rows.push_back(row);
      loss_queries.places.push_back(search.places[row]);
      for (Index head = 0; head < heads; ++head) judge(search.head(row, head), needle, kind);
    }
    loss = loss / static_cast<double>(heads);
    const reference::Real total = reference::dot(out.cells, d_out.cells) + loss;
    trial.backpropagate(Matrix(1, 1, total), Matrix(1, 1, 1));
  }

  void judge(const SearchingHead& head, Range needle, RouterLoss kind) {
    if (kind != RouterLoss::none)
      loss = loss + (kind == RouterLoss::needle ? head.needle_loss(needle) : head.distill_loss());
    searches += head.sought(needle).empty() ? 0 : 1;
    hits += head.hits(needle) ? 1 : 0;
  }

  Matrix out, d_out;
  ops::LossQueries loss_queries;
  std::vector<Range> needles;
  reference::Real loss;
  Index searches = 0;
  Index hits = 0;
};

void check_whole_pass(const SpanCase& shape, RouterLoss kind) {
  Trial trial(2);
  const SearchCase search(trial, shape);
  const ReferencePass wanted(trial, search, kind);
  const Heads& in = search.levels[0];
  on_every_machine([&](Device device) {
    Tape tape(true);
    std::vector<std::pair<Variable, const Matrix*>> inputs;
    const auto variable = [&](const Matrix& values) {
      return inputs.emplace_back(tape.output(tensor_on(device, values)), &values).first;
    };
    const Variable q = variable(in.q);
    const Variable k = variable(in.k);
    const Variable v = variable(in.v);
    ops::SearchQueries search_q;
    for (const Heads& level : search.levels) search_q.levels.push_back(variable(level.search_q));

    RouterStats stats;
    const RouterTask task{kind, 1, 1, wanted.needles, &stats};
    const ops::QueryLayout layout(search.places, &shape.settings, shape.heads, shape.head_dim, device);
    const ops::Routing routing = ops::route(tape, search_q, k, layout);
    ops::router_loss(tape, search_q, k, q.value, layout, wanted.loss_queries, task);
    ops::count_hits(tape, routing, layout, wanted.loss_queries, task);
    const Variable out = ops::attend(tape, q, k, v, routing, shape.head_dim);
    CHECK(relative_error(out.value.download(), floats_of(wanted.out)) < 1e-5);
    out.gradient->add(tensor_on(device, wanted.d_out));
    tape.backward();

    for (const auto& [input, values] : inputs)
      CHECK(relative_error(input.gradient->take().download(), floats_of(trial.gradient(*values))) < 2e-5);
    CHECK(stats.loss == doctest::Approx(wanted.loss.value));
    CHECK(stats.searches == wanted.searches);
    CHECK(stats.hits == wanted.hits);
  });
}

// One head of size 1 on the CPU, with queries of 1, so that a key is its own score.
struct BareSearch {
  BareSearch(const SpanSettings& settings, std::span<const ops::QueryPlace> places)
      : layout(places, &settings, 1, 1, Device::cpu),
        ones(tensor_on(Device::cpu, Matrix(std::ssize(places), 1, 1))),
        keys(places.back().own_key + 1, 1, DType::fp32, Device::cpu) {
    Random random(1, "keys");
    std::vector<float> values(keys.rows());
    for (float& value : values) value = static_cast<float>(random.uniform());
    keys.upload(values);
  }

  // After that many levels.
  ops::Routing route(Index levels) const {
    Tape tape(false);
    ops::QueryLayout shallow = layout;
    shallow.further.resize(levels - 1);
    ops::SearchQueries search_q;
    search_q.levels.assign(levels, {ones, nullptr});
    return ops::route(tape, search_q, {keys, nullptr}, shallow);
  }

  ops::QueryLayout layout;
  Tensor ones, keys;
};

// With every path kept: the first position for which the kernels' ranges leave a key out, and its first such key.
std::pair<Index, Index> first_hole_of_kernels(SpanSettings settings, Index length) {
  settings.top_k = length;
  std::vector<ops::QueryPlace> places;
  for (Index position = 0; position < length; ++position) places.push_back({position, position});
  const IndexMatrix ranges = download<Index>(BareSearch(settings, places).route(settings.search_steps - 1).ranges);
  for (Index position = 0; position < length; ++position) {
    std::string reached(position + 1, 'n');
    for (Index pair = 0; pair < ranges.columns / 2; ++pair) {
      const Range keys = range_at(ranges, position, pair);
      if (keys.empty()) continue;
      if (keys.end > position + 1) FAIL("position ", position, " reads a later key");
      std::fill_n(reached.begin() + keys.begin, keys.size(), 'y');
    }
    if (reached.find('n') != std::string::npos) return {position, reached.find('n')};
  }
  return {-1, -1};
}

// By one head over a whole sequence, from evenly spaced queries: the anchors that the kernels score, and the keys in
// the ranges that they hand to attention.
double anchors_and_keys(const SpanSettings& settings, Index length) {
  constexpr Index kQueries = 256;
  std::vector<ops::QueryPlace> places;
  for (Index i = 1; i < 2 * kQueries; i += 2)
    places.push_back({i * length / (2 * kQueries), i * length / (2 * kQueries)});
  const BareSearch search(settings, places);
  const ops::QueryLayout& layout = search.layout;
  const kernels::SearchInputs in{search.ones, search.keys, 1};
  Index work = 0;
  for (Index level = 1; level <= layout.levels(); ++level) {
    const Index most = level == 1 ? layout.offsets.rows() : settings.top_k * layout.further[level - 2].span_anchors;
    const Tensor anchors(kQueries, most, DType::int64, Device::cpu);
    const Tensor scores(kQueries, most, DType::fp32, Device::cpu);
    if (level == 1) {
      kernels::score_all_anchors(in, layout.places, layout.offsets, anchors, scores);
    } else {
      kernels::score_span_anchors(
          in, {layout.places, layout.further[level - 2].strides, search.route(level - 1).ranges}, anchors, scores);
    }
    work += std::ranges::count_if(anchors.download_indices(), [](Index anchor) { return anchor >= 0; });
  }
  const std::vector<Index> bounds = search.route(layout.levels()).ranges.download_indices();
  for (size_t i = 0; i < bounds.size(); i += 2) work += bounds[i + 1] - bounds[i];
  return static_cast<double>(work) * static_cast<double>(length) / kQueries;
}

}  // namespace

TEST_CASE("refine_spans") {
  // Several sequences and KV heads; ties; three levels, and slots left over.
  const SpanCase cases[] = {
      {.lengths = {41, 1, 23}, .settings = in_steps(3, {.window = 7}), .heads = 4, .kv_heads = 2, .head_dim = 19},
      {.lengths = {45}, .settings = in_steps(3, {.top_k = 3, .window = 0}), .head_dim = 2, .routing = Routing::tied},
      {.lengths = {37},
       .settings = in_steps(4, {.top_k = 9, .window = 0, .forward_factor = 0}),
       .heads = 1,
       .head_dim = 5}};
  for (const SpanCase& shape : cases) check_last_level(shape, DType::fp32);
  check_last_level({.lengths = {33}, .settings = in_steps(3, {.window = 7}), .heads = 1}, DType::bf16);
}

TEST_CASE("a parent of many anchors is searched whole") {
  constexpr Index kStride = 3;
  constexpr Index kKeys = 200 * kStride;
  const IndexMatrix places = places_table({}, std::vector<Query>{{kKeys - 1, kKeys - 1}});
  IndexMatrix ranges(1, 4);
  set_range(ranges, 0, 1, {2, kKeys});
  for (const Index best : {kStride, 64 * kStride, 65 * kStride, 199 * kStride, kKeys - 1}) {
    Matrix keys(kKeys, 1);
    keys(best, 0) = 2;
    keys(0, 0) = keys(best - 1, 0) = 3;  // outside the parent, and no anchor
    IndexMatrix path(1, 2, best);
    path(0, 0) = kKeys - 1;
    Trial::run([&](Operands& on) {
      kernels::refine_spans({on.input(Matrix(1, 1, 1)), on.input(keys), 1},
                            {on.input(places), on.input(IndexMatrix(1, 1, kStride)), on.input(ranges)},
                            {on.input(IndexMatrix(1, 1, kKeys - 1)), on.input(Matrix(1, 1, 5))},
                            {on.output("anchors", path), on.output("scores", Matrix(1, 1, 7))});
    });
  }
}

TEST_CASE("outputs, gradients, router losses and hits of a search in N steps are the reference's") {
  const SpanCase three{.lengths = {113, 1, 29},
                       .settings = in_steps(3, {.window = 7, .backward_factor = 3, .forward_factor = 0.5}),
                       .head_dim = 5};
  const SpanCase four{.lengths = {21, 91},
                      .settings = in_steps(4, {.top_k = 3, .window = 0, .forward_factor = 0, .dense_below = 17}),
                      .kv_heads = 2,
                      .head_dim = 3};
  const SpanCase hybrid{.lengths = {53, 20},
                        .settings = {.window = 8, .backward_factor = 2, .forward_factor = 1, .dense_below = 31},
                        .head_dim = 3};
  for (const SpanCase& shape : {three, four, hybrid}) {
    INFO(shape.settings.search_steps, " steps");
    check_whole_pass(shape, RouterLoss::needle);
    check_whole_pass(shape, RouterLoss::distill);
  }
  check_whole_pass({.lengths = {47}, .settings = {.top_k = 0, .window = 8, .dense_below = 31}, .head_dim = 3},
                   RouterLoss::none);
}

TEST_CASE("every key is reachable in N steps" * doctest::skip(on_emulator())) {
  constexpr Index kLength = 300;
  for (const Index steps : {3, 4, 5}) {
    for (const Index window : {0, 20}) {
      const SpanSettings least = in_steps(steps, {.window = window, .backward_factor = 0, .forward_factor = 0});
      INFO(steps, " steps, window ", window);
      CHECK(least.backward_factor == static_cast<double>(steps));
      CHECK(first_hole_of_kernels(least, kLength).first == -1);
      CHECK_FALSE(SpanGeometry(least).first_hole(1 << 16).has_value());
    }
  }
}

TEST_CASE("first_hole finds the position that the kernels do, in N steps" * doctest::skip(on_emulator())) {
  constexpr Index kLength = 260;
  Random random(1, "settings");
  Index holes = 0;
  for (int round = 0; round < 24; ++round) {
    SpanSettings settings = in_steps(3 + round % 2, {.window = random.below(20), .dense_below = random.below(2) * 90});
    settings.backward_factor = 1 + 1.5 * random.uniform();
    settings.forward_factor = random.below(2) == 0 ? 0 : random.uniform();
    settings.span_exponent -= 0.2 * random.uniform();
    const SpanGeometry::Hole found = SpanGeometry(settings).first_hole(kLength).value_or(SpanGeometry::Hole{-1, -1});
    INFO("round ", round);
    CHECK(std::pair(found.position, found.key) == first_hole_of_kernels(settings, kLength));
    holes += found.position >= 0 ? 1 : 0;
  }
  CHECK(holes > 4);
  CHECK(holes < 24);
}

TEST_CASE("anchors scored and keys read grow as L^(1 + 1/N)" * doctest::skip(on_emulator())) {
  for (const Index steps : {3, 4}) {
    const SpanSettings settings = in_steps(steps, {.window = 0});
    const double exponent = std::log2(anchors_and_keys(settings, 1 << 22) / anchors_and_keys(settings, 1 << 16)) / 6;
    INFO(steps, " steps: L^", exponent);
    CHECK(std::abs(exponent - (1 + 1 / static_cast<double>(steps))) < 0.02);
  }
  CHECK(anchors_and_keys(in_steps(3, {}), 1 << 20) < 0.5 * anchors_and_keys({}, 1 << 20));
}

}  // namespace spantrain::testing
