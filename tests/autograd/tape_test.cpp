#include <doctest/doctest.h>

#include <numeric>

#include "autograd/basic_ops.h"
#include "autograd/head_loss.h"
#include "autograd/router_loss.h"
#include "core/random.h"
#include "tests/support/closeness.h"

namespace spantrain {
namespace {

using Floats = std::vector<float>;

Tensor tensor_of(Index rows, const Floats& values) {
  Tensor tensor(rows, std::ssize(values) / rows, DType::fp32, Device::cpu);
  tensor.upload(values);
  return tensor;
}

Tensor random_tensor(Index rows, Index columns, std::string_view name) {
  Random random(1, name);
  Floats values(rows * columns);
  for (float& value : values) value = static_cast<float>(random.normal());
  return tensor_of(rows, values);
}

Floats backward_to(Tape& tape, const Variable& output, const Floats& d_output, const Variable& input) {
  output.gradient->add(tensor_of(output.value.rows(), d_output));
  tape.backward();
  return input.gradient->take().download();
}

TEST_CASE("a value that is used several times gets the sum of its gradients") {
  Tape tape(true);
  const Variable x = tape.output(tensor_of(1, {3, -2}));
  const Variable y = ops::add(tape, ops::add(tape, x, x), ops::add(tape, ops::squared_relu(tape, x), x));
  CHECK(y.value.download() == Floats{18, -6});
  CHECK(backward_to(tape, y, {1, 10}, x) == Floats{9, 30});
}

TEST_CASE("the parts of a split write their gradients into the whole, and an unused part gives zeros") {
  Tape tape(true);
  const Variable whole = tape.output(tensor_of(2, {1, 2, 3, 4, 5, 6}));
  const auto parts = ops::split(tape, whole, {1, 1, 1});
  const Variable y = ops::add(tape, parts[0], ops::add(tape, ops::squared_relu(tape, parts[2]), parts[2]));
  CHECK(backward_to(tape, y, {1, 2}, whole) == Floats{1, 0, 7, 2, 0, 26});
}

TEST_CASE("using a value after splitting it is refused") {
  Tape tape(true);
  const Variable whole = tape.output(tensor_of(1, {1, 2}));
  ops::split(tape, whole, {1, 1});
  const Variable y = ops::squared_relu(tape, whole);
  CHECK_THROWS_WITH(backward_to(tape, y, {1, 1}, whole), "a value was used again after it was split");
}

TEST_CASE("recompute keeps no activation of its body, and gives the same gradient") {
  const auto body = [](Tape& tape, const Variable& x) { return ops::squared_relu(tape, ops::squared_relu(tape, x)); };
  const Tensor input = random_tensor(4, 16, "x");
  const auto run = [&](bool recompute) {
    const Index before = memory_use(Device::cpu).current;
    Tape tape(true);
    const Variable x = tape.output(input);
    const Variable y = recompute ? recomputed(tape, x, body) : body(tape, x);
    const Index kept = memory_use(Device::cpu).current - before;
    return std::pair(kept, backward_to(tape, y, Floats(64, 1), x));
  };
  CHECK(run(true).first == 64 * 4);
  CHECK(run(false).first == 2 * 64 * 4);
  CHECK(run(true).second == run(false).second);
}

TEST_CASE("results are read once, after the whole backward pass, also those of a recomputed part") {
  std::string events;
  const auto body = [&](Tape& on, const Variable& x) {
    on.record([&events, &on] {
      events += "queue ";
      on.afterwards([&events] { events += "read "; });
    });
    return ops::squared_relu(on, x);
  };
  Tape tape(true);
  const Variable x = tape.output(tensor_of(1, {2}));
  CHECK(backward_to(tape, recomputed(tape, body(tape, x), body), {1}, x) == Floats{32});
  tape.backward();
  CHECK(events == "queue queue read read ");
}

TEST_CASE("a tape that does not record keeps nothing") {
  const Index before = memory_use(Device::cpu).current;
  Tape tape(false);
  CHECK(ops::squared_relu(tape, tape.output(random_tensor(2, 3, "x"))).gradient == nullptr);
  CHECK(memory_use(Device::cpu).current == before);
}

TEST_CASE("the head's loss over several chunks is the sum over its rows, and never holds all logits") {
  constexpr Index kRows = 700;
  constexpr Index kVocabulary = 8000;
  const Tape tape(true);
  const Variable hidden = tape.output(random_tensor(kRows, 7, "hidden"));
  const Variable weight = tape.output(random_tensor(kVocabulary, 7, "weight"));
  const ops::Head head = [&](Tape& on, const Variable& x) { return ops::linear(on, x, weight); };
  std::vector<Index> targets(kRows);
  std::iota(targets.begin(), targets.end(), 100);
  reset_peak_memory(Device::cpu);
  const double loss = ops::head_loss(hidden, head, kVocabulary, targets, 0.5, false).loss;
  CHECK(memory_use(Device::cpu).peak < kRows * kVocabulary * 4 / 2);
  const Floats d_weight = weight.gradient->take().download();

  double by_row = 0;
  Floats d_hidden;
  for (Index row = 0; row < kRows; ++row) {
    const Variable one = tape.output(hidden.value.slice_rows({row, row + 1}));
    by_row += ops::head_loss(one, head, kVocabulary, std::span(targets).subspan(row, 1), 0.5, false).loss;
    for (const float value : one.gradient->take().download()) d_hidden.push_back(value);
  }
  CHECK(loss == doctest::Approx(by_row).epsilon(1e-6));
  CHECK(testing::relative_error(hidden.gradient->take().download(), d_hidden) < 1e-5);
  CHECK(testing::relative_error(d_weight, weight.gradient->take().download()) < 1e-5);
}

// Position 30 with no window has the anchors 30, 27, 22, 15 and 6; these settings reach 3 keys back from each.
TEST_CASE("the needle loss and the hit count follow the spans that hold the whole needle") {
  const SpanSettings settings{.top_k = 1, .window = 0, .backward_factor = 3, .forward_factor = 0, .span_exponent = 0};
  const ops::LossQueries queries{{0, 1, 2, 3}, std::vector<ops::QueryPlace>(4, {30, 30})};
  const ops::QueryLayout layout(queries.places, &settings, 1, 1, Device::cpu);
  // In the span of 15, which wins; in that of 6; across two spans; unknown.
  const std::vector<Range> needles = {{12, 16}, {3, 5}, {21, 25}, {}};
  Floats keys(31, 0);
  keys[15] = 2;

  Tape tape(true);
  RouterStats stats;
  const RouterTask task{RouterLoss::needle, 1, 1, needles, &stats};
  const Variable k = tape.output(tensor_of(31, keys));
  const Variable search_q = tape.output(tensor_of(4, {1, 1, 1, 1}));
  ops::router_loss(tape, search_q, k, search_q.value, layout, queries, task);
  ops::count_hits(tape, ops::route(tape, search_q, k, layout), layout, queries, task);
  tape.backward();

  const double total = 4 + std::exp(2);
  CHECK(stats.loss == doctest::Approx(-std::log(std::exp(2) / total) - std::log(1 / total)));
  CHECK(stats.searches == 3);
  CHECK(stats.hits == 1);
}

TEST_CASE("a router loss over several chunks of rows is the sum over its parts") {
  constexpr Index kRows = 900;
  const SpanSettings settings{.window = 4, .search_exponent = 1, .span_exponent = 0};
  ops::LossQueries all;
  std::vector<Range> needles;
  for (Index row = 0; row < kRows; ++row) {
    all.rows.push_back(row);
    all.places.push_back({row, row});
    needles.push_back({row / 2, row / 2 + 1});
  }
  const ops::QueryLayout layout(all.places, &settings, 1, 3, Device::cpu);
  for (const RouterLoss kind : {RouterLoss::needle, RouterLoss::distill}) {
    const auto run = [&](Index part) {
      Tape tape(true);
      const Variable k = tape.output(random_tensor(kRows, 3, "k"));
      const Variable search_q = tape.output(random_tensor(kRows, 3, "search_q"));
      RouterStats stats;
      for (Index first = 0; first < kRows; first += part) {
        const RouterTask task{kind, 1, 1, std::span(needles).subspan(first, part), &stats};
        const ops::LossQueries some{{all.rows.begin() + first, all.rows.begin() + first + part},
                                    {all.places.begin() + first, all.places.begin() + first + part}};
        ops::router_loss(tape, search_q, k, random_tensor(kRows, 3, "q"), layout, some, task);
        tape.backward();
      }
      return std::tuple(stats.loss, k.gradient->take().download(), search_q.gradient->take().download());
    };
    const auto [loss, d_k, d_search_q] = run(kRows);
    const auto [loss_of_parts, d_k_of_parts, d_search_q_of_parts] = run(100);
    CHECK(loss > 1);
    CHECK(loss == doctest::Approx(loss_of_parts));
    CHECK(testing::relative_error(d_k, d_k_of_parts) < 1e-5);
    CHECK(d_search_q == d_search_q_of_parts);
  }
}

}  // namespace
}  // namespace spantrain
