// What a pretrained transformer adds to Superlinear attention: the pooled search, sinks and shifted positions. First
// each kernel, then the ops that chain them.
#include "tests/reference/pooled_search.h"

#include <doctest/doctest.h>

#include "autograd/router_loss.h"
#include "kernels/merge_attention/merge_attention.h"
#include "kernels/pooled_search/pooled_search.h"
#include "kernels/span_search/span_search.h"
#include "kernels/top_anchors/top_anchors.h"
#include "tests/kernels/attention_chain.h"
#include "tests/kernels/tensors.h"
#include "tests/support/closeness.h"

namespace spantrain::testing {
namespace {

struct PooledCase {
  Lengths lengths;
  SpanSettings settings;
  Index width;
  Index query_window;
  bool tied = false;  // the projection is -1, 0 or 1
};

std::vector<PooledCase> pooled_cases() {
  const SpanSettings narrow{.top_k = 2, .window = 8, .backward_factor = 2, .forward_factor = 1, .sinks = 3};
  return {
      {{1}, narrow, 3, 4},
      {{7}, narrow, 16, 4},  // no anchor yet
      {{90, 1, 33}, narrow, 21, 5},
      {{70}, {.top_k = 3, .window = 0, .backward_factor = 2, .forward_factor = 0, .sinks = 1}, 5, 1},
      {{100}, narrow, 4, 32, true},
      {{60}, {.top_k = 9, .window = 3, .dense_below = 20}, 7, 3},  // fewer anchors than spans
      {{140}, {1, 7, 3, 0, 1.0 / 3, 2.0 / 3, 2, 0, 11}, 3, 6},     // large cells, and more sinks than window
      {{40}, {.top_k = 2, .window = 1, .search_exponent = 1, .span_exponent = 0, .sinks = 6}, 2, 2},  // empty spans
      {{130},
       {.top_k = 1, .window = 99, .backward_factor = 1, .forward_factor = 0},
       261,
       2},  // wide enough for several threads
  };
}

// The reference's search for a query in every row.
struct PooledReference {
  PooledReference(Trial& trial, const PooledCase& shape)
      : queries(queries_of({.lengths = shape.lengths, .settings = shape.settings})),
        rows(std::ssize(queries)),
        tokens(shape.tied
                   ? trial.draw(rows, shape.width, [](Random& on) { return static_cast<double>(on.below(3) - 1); })
                   : trial.normal(rows, shape.width)),
        places(places_table(shape.settings, queries)),
        offsets(offsets_table(shape.settings, queries)),
        scores(rows, offsets.rows, -reference::kInfinity) {
    for (Index row = 0; row < rows; ++row) {
      scored.push_back(reference::score_pooled(tokens, shape.settings, shape.query_window, queries[row]));
      for (Index a = 0; a < std::ssize(scored[row]); ++a) scores(row, a) = scored[row][a].score;
    }
  }

  std::vector<Query> queries;
  Index rows;
  Matrix tokens;
  IndexMatrix places, offsets;
  Matrix scores;
  std::vector<std::vector<reference::ScoredAnchor>> scored;
};

template <class Check>
void for_each_pooled_case(const Check& check) {
  Index number = 0;
  for (const PooledCase& shape : pooled_cases()) {
    INFO("case ", number, ", counted from 0");
    Trial trial(number);
    check(trial, shape, PooledReference(trial, shape));
    ++number;
  }
}

IndexMatrix cells_table(const SpanSettings& settings, const Lengths& lengths) {
  const auto cells = SpanGeometry(settings).anchor_cells(std::ranges::max(lengths) - 1);
  IndexMatrix table(std::ssize(cells), kernels::kCellColumns);
  table.cells.clear();
  for (const auto [offset, size, level] : cells) table.cells.insert(table.cells.end(), {offset, size, level});
  return table;
}

TEST_CASE("pooled_search") {
  for_each_pooled_case([](Trial& trial, const PooledCase& shape, const PooledReference& search) {
    Matrix d_scores = trial.normal(search.rows, search.offsets.rows);
    for (reference::Real& slope : d_scores.cells) slope = trial.below(3) == 0 ? 0 : slope.value;
    trial.backpropagate(search.scores, d_scores);
    for (const bool in_pieces : {false, true}) {
      Trial::run([&](Operands& on) {
        const kernels::PooledInputs in{on.input(search.tokens), on.scratch(search.rows, shape.width),
                                       on.input(search.places), on.input(cells_table(shape.settings, shape.lengths)),
                                       shape.query_window,      shape.settings.dense_below};
        const View scores = on.output("scores", search.scores);
        const auto up_to = [&](Range rows) {
          return kernels::PooledInputs{in.tokens.slice_rows({0, rows.end}),
                                       in.blocks.slice_rows({0, rows.end}),
                                       in.places.slice_rows(rows),
                                       in.cells,
                                       in.query_window,
                                       in.dense_below};
        };
        // As in prefill and decoding: pieces of 1, 2, 3, ... tokens, each of which sees only the tokens so far.
        for (Range rows{0, in_pieces ? 1 : search.rows}; !rows.empty();
             rows = {rows.end, std::min(rows.end + rows.size() + 1, search.rows)}) {
          kernels::pooled_search_forward(up_to(rows), scores.slice_rows(rows));
        }
        const View slopes = on.input(d_scores);
        const View d_tokens = on.added_to("d_tokens", trial.gradient(search.tokens));
        // As in chunked training, which has one sequence at a time.
        const Index piece = in_pieces && shape.lengths.size() == 1 ? 13 : search.rows;
        for (Index end = search.rows; end > 0; end -= piece) {
          const Range rows{std::max<Index>(end - piece, 0), end};
          kernels::pooled_search_backward(up_to(rows), slopes.slice_rows(rows), d_tokens.slice_rows({0, end}));
        }
      });
    }
  });
}

TEST_CASE("top_anchors") {
  for_each_pooled_case([](Trial& trial, const PooledCase& shape, const PooledReference& search) {
    Matrix scores = trial.draw(search.rows, search.offsets.rows, [](Random& on) { return 1.0 * on.below(5); });
    IndexMatrix anchors(search.rows, shape.settings.top_k, -1);
    Matrix kept(search.rows, anchors.columns, -reference::kInfinity);
    for (Index row = 0; row < search.rows; ++row) {
      auto scored = search.scored[row];
      for (Index a = 0; a < scores.columns; ++a) {
        if (a < std::ssize(scored)) scored[a].score = scores(row, a);
        if (a >= std::ssize(scored)) scores(row, a) = -reference::kInfinity;
      }
      Index slot = 0;
      for (const auto& [key, score] : reference::keep_best(scored, anchors.columns)) {
        anchors(row, slot) = key;
        kept(row, slot++) = score;
      }
    }
    const Matrix d_kept = trial.normal(kept.rows, kept.columns);
    trial.backpropagate(kept, d_kept);
    Trial::run([&](Operands& on) {
      const View places = on.input(search.places);
      const View offsets = on.input(search.offsets);
      kernels::top_anchors_forward(places, offsets, on.input(scores), on.output("anchors", anchors),
                                   on.output("kept_scores", kept));
      kernels::top_anchors_backward(places, offsets, on.input(anchors), on.input(d_kept),
                                    on.added_to("d_scores", trial.gradient(scores)));
    });
  });
}

TEST_CASE("key_ranges with sinks, and shifted_positions") {
  for_each_pooled_case([](Trial&, const PooledCase& shape, const PooledReference& search) {
    if (shape.settings.dense_below > 0) return;
    const Index window = reference::window(shape.settings);
    const auto anchors = reference::tabulate<Index>(search.rows, search.offsets.rows, [&](Index row, Index a) {
      return a < std::ssize(search.scored[row]) ? search.scored[row][a].key : -1;
    });
    const IndexMatrix ranges = reference::key_ranges(shape.settings, search.queries, anchors, 1);
    const auto positions = reference::tabulate<Index>(search.rows, 1 + anchors.columns, [&](Index row, Index pair) {
      const Query& query = search.queries[row];
      const Range keys = reference::range_at(ranges, row, pair);
      return keys.empty() ? query.position : std::min(query.position, keys.end - 1 - query.first_key() + window);
    });
    Trial::run([&](Operands& on) {
      const View places = on.input(search.places);
      kernels::key_ranges(places, on.input(anchors), 1, window, on.output("ranges", ranges), 0, shape.settings.sinks);
      kernels::shifted_positions(places, on.input(ranges), window, on.output("positions", positions));
    });
  });
}

TEST_CASE("merge_attention") {
  for (const DType type : {DType::fp32, DType::bf16}) {
    for (const auto& [rows, size] : {std::pair<Index, Index>{0, 4}, {1, 1}, {9, 0}, {13, 64}, {400, 67}}) {
      Trial trial(rows, type);
      const Matrix outs[] = {trial.normal(rows, size), trial.normal(rows, size)};
      const auto draw_lse = [](Random& on) { return on.below(4) == 0 ? -reference::kInfinity : on.below(64) / 4.0; };
      const Matrix logs[] = {trial.draw(rows, 1, draw_lse), trial.draw(rows, 1, draw_lse)};
      const Matrix lse = reference::tabulate(rows, 1, [&](Index row, Index) {
        return reference::log_sum_exp(std::vector{logs[0](row, 0), logs[1](row, 0)});
      });
      const Matrix out = reference::tabulate(rows, size, [&](Index row, Index column) {
        if (logs[1](row, 0).value == -reference::kInfinity) return outs[0](row, column);
        const auto part = [&](Index i) { return exp(logs[i](row, 0) - lse(row, 0)) * outs[i](row, column); };
        return part(0) + part(1);
      });
      Trial::run([&](Operands& on) {
        kernels::merge_attention(on.input(outs[1], type), on.input(logs[1]), on.updated("out", outs[0], out, type),
                                 on.updated("lse", logs[0], lse));
      });
    }
  }
}

// Two heads that share a search and one KV head, and have a query for the sinks and for each range.
class SharedReference {
 public:
  static constexpr Index kHeads = 2;
  static constexpr Index kSize = 3;

  SharedReference(Trial& trial, const PooledCase& shape, const PooledReference& search)
      : slots(1 + std::min(shape.settings.top_k, search.offsets.rows)),
        q(trial.normal(search.rows, kHeads * slots * kSize)),
        sink_q(trial.normal(search.rows, kHeads * kSize)),
        k(trial.normal(search.rows, kSize)),
        v(trial.normal(search.rows, kSize)),
        settings_(shape.settings),
        search_(search) {}

  std::vector<reference::Real> output(Index row, Index head) const {
    const auto kept = reference::keep_best(search_.scored[row], slots - 1);
    std::vector<reference::Real> scores(std::max<size_t>(kept.size(), 1));
    for (size_t t = 0; t < kept.size(); ++t) scores[t] = kept[t].score;
    const std::vector<reference::Real> gates = reference::softmax(scores);
    std::vector<reference::Real> out(kSize);
    for (Index t = 0; t < std::ssize(gates); ++t) {
      std::vector<reference::Attended> parts = {read(q, row, head * slots, window(row)),
                                                read(sink_q, row, head, sinks(row))};
      if (!kept.empty()) parts.push_back(read(q, row, head * slots + 1 + t, span(row, kept[t].key)));
      std::erase_if(parts, [](const auto& part) { return part.lse.value == -reference::kInfinity; });
      std::vector<reference::Real> logs;
      for (const reference::Attended& part : parts) logs.push_back(part.lse);
      const std::vector<reference::Real> shares = reference::softmax(logs);
      for (size_t i = 0; i < parts.size() * kSize; ++i)
        out[i % kSize] = out[i % kSize] + gates[t] * shares[i / kSize] * parts[i / kSize].out[i % kSize];
    }
    return out;
  }

  // With `sink_q` as the ordinary query.
  reference::Real distill_loss(Index row, Index head) const {
    const auto mass = [&](Range positions) { return std::exp(read(sink_q, row, head, positions).lse.value); };
    std::vector<reference::Real> scores;
    std::vector<double> masses;
    for (const auto& [key, score] : search_.scored[row]) {
      scores.push_back(score);
      masses.push_back(mass(span(row, key)));
    }
    if (masses.empty() || std::ranges::max(masses) == 0) return 0;
    reference::Real gain;
    const std::vector<reference::Real> shares = reference::softmax(scores);
    for (size_t t = 0; t < shares.size(); ++t) gain = gain + shares[t] * (masses[t] / std::ranges::max(masses));
    return (-1 + (mass(window(row)) + mass(sinks(row))) / mass({0, position(row) + 1})) * log(gain);
  }

  Index slots;
  Matrix q, sink_q, k, v;

 private:
  Index position(Index row) const { return search_.queries[row].position; }
  Range window(Index row) const {
    return position(row) < settings_.dense_below ? Range{0, position(row) + 1}
                                                 : reference::window_of(settings_, position(row));
  }
  Range sinks(Index row) const { return {0, std::min(settings_.sinks, window(row).begin)}; }
  Range span(Index row, Index key) const {
    return reference::span_of(settings_, position(row), key - search_.queries[row].first_key());
  }

  reference::Attended read(const Matrix& queries, Index row, Index head, Range positions) const {
    const Index first = search_.queries[row].first_key();
    const Matrix own = reference::tabulate(1, kSize, [&](Index, Index i) { return queries(row, head * kSize + i); });
    return reference::attend({own, {}, k, v, kSize}, 0, 0, {{first + positions.begin, first + positions.end}});
  }

  SpanSettings settings_;
  const PooledReference& search_;
};

TEST_CASE("heads that share a search, with sinks and a query for each range, agree with the definition") {
  for_each_pooled_case([](Trial& trial, const PooledCase& shape, const PooledReference& search) {
    if (shape.tied) return;  // sums that are equal in double precision may differ in fp32
    constexpr Index kHeads = SharedReference::kHeads;
    constexpr Index kSize = SharedReference::kSize;
    const SharedReference heads(trial, shape, search);
    const Matrix d_out = trial.normal(search.rows, kHeads * kSize);
    Matrix out(d_out.rows, d_out.columns);
    ops::LossQueries judged;
    std::vector<ops::QueryPlace> places;
    reference::Real loss;
    for (Index row = 0; row < search.rows; ++row) {
      places.push_back({row, search.queries[row].position});
      for (Index head = 0; head < kHeads; ++head) {
        std::ranges::copy(heads.output(row, head), out.part(row, head, kSize).begin());
        if (row % 3 == 0) loss = loss + heads.distill_loss(row, head) / kHeads;
      }
      if (row % 3 != 0) continue;
      judged.rows.push_back(row);
      judged.places.push_back(places.back());
    }
    trial.backpropagate(Matrix(1, 1, loss + reference::dot(out.cells, d_out.cells)), Matrix(1, 1, 1));

    on_every_machine([&](Device device) {
      Tape tape(true);
      std::vector<std::pair<Variable, const Matrix*>> inputs;
      for (const Matrix* values : {&search.tokens, &heads.q, &heads.sink_q, &heads.k, &heads.v})
        inputs.emplace_back(tape.output(tensor_on(device, *values)), values);
      const auto input = [&](Index i) { return inputs[i].first; };
      const ops::QueryLayout layout(places, &shape.settings, kHeads, kSize, device);
      const ops::SharedSearch shared =
          ops::pooled_search(tape, input(0), input(0).value.sibling(search.rows, shape.width), layout,
                             {Range{0, search.rows}}, shape.query_window);
      RouterStats stats;
      const RouterTask task{RouterLoss::distill, 1, 1, {}, &stats};
      ops::router_loss(tape, shared, input(3).value, input(2).value, layout, judged, task);
      const Variable result =
          ops::attend(tape, {input(1), input(2)}, input(3), input(4), ops::route(tape, shared, layout), kSize);
      CHECK(relative_error(result.value.download(), floats_of(out)) < 1e-5);
      result.gradient->add(tensor_on(device, d_out));
      tape.backward();
      CHECK(stats.loss == doctest::Approx(loss.value));
      if (layout.top_k == 0) return;
      for (const auto& [variable, values] : inputs)
        CHECK(relative_error(variable.gradient->take().download(), floats_of(trial.gradient(*values))) < 2e-5);
    });
  });
}

}  // namespace
}  // namespace spantrain::testing
