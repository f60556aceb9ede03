// Whole models with more than two steps, the window alone or the hybrid, and what they say that they read.
#include <doctest/doctest.h>

#include "tests/layers/odd_model.h"

namespace spantrain::testing {
namespace {

AttentionSettings searching_in(Index steps, Index dense_below = 0) {
  AttentionSettings settings = kSpans;
  settings.spans.set_search_steps(steps);
  settings.spans.window = 7;
  settings.spans.dense_below = dense_below;
  return settings;
}

constexpr AttentionSettings kWindowAlone{AttentionKind::superlinear, {.top_k = 0, .window = 8}};

Floats logits_under(const AttentionSettings& settings, const Batch& batch) {
  return odd_model("M*-", settings)->forward(batch, {.keep_logits = true}).logits;
}

TEST_CASE("any split of a prompt gives the same logits, in N steps and across dense_below") {
  const Batch batch = batch_of({150}, 150);
  for (const AttentionSettings& settings : {searching_in(3), searching_in(4, 50), searching_in(2, 50), kWindowAlone}) {
    INFO(settings.spans.search_steps, " steps, dense below ", settings.spans.dense_below);
    const auto model = odd_model("*M*-", settings);
    const Floats wanted = model->forward_backward(batch, {.keep_logits = true}).logits;
    for (const std::vector<Index>& pieces : {std::vector<Index>{1}, {2, 1, 33, 3, 64}, {50}})
      CHECK(relative_error(logits_in_pieces(*model, batch.tokens, pieces), wanted) < 1e-5);
  }
}

TEST_CASE("in N steps too, skipping rows changes only rounding, recompute no bit, and a dry run foretells memory") {
  const ModelConfig config = odd_config("M*M*-", searching_in(4, 40));
  const auto model = odd_model(config);
  const Batch batch = batch_of({42, 131}, 6);
  for (const RouterLoss router : {RouterLoss::needle, RouterLoss::distill}) {
    const StepResult plain = model->forward_backward(batch, {.skip_unread_rows = false, .router_loss = router});
    const Gradients of_all_rows = take_gradients(*model);
    model->forward_backward(batch, {.router_loss = router});
    const Gradients skipping = take_gradients(*model);
    const StepResult again = model->forward_backward(batch, {.recompute = true, .router_loss = router});
    CHECK(take_gradients(*model) == skipping);
    check_close(skipping, of_all_rows);
    CHECK(again.routing.loss == doctest::Approx(plain.routing.loss));
    CHECK(again.routing.hits == plain.routing.hits);
    CHECK(again.routing.searches == 2 * 4 * (2 + 6));  // layers, heads, and the rows from position 40 on
  }
  const auto peak_on = [&](Device device) {
    const Index before = memory_use(device).current;
    const auto fresh = odd_model(config, {}, device);
    reset_peak_memory(device);
    fresh->forward_backward(batch_of({3000}, 8), {.router_loss = RouterLoss::needle});
    return static_cast<double>(memory_use(device).peak - before);
  };
  CHECK(peak_on(Device::meta) == doctest::Approx(peak_on(Device::cpu)).epsilon(0.1));
}

TEST_CASE("the hybrid is dense below its position, and Superlinear from there on") {
  constexpr Index kCut = 70 * kVocabulary;
  const Batch batch = batch_of({120}, 120);
  const Floats dense = logits_under(kDense, batch);
  const Floats sparse = logits_under(searching_in(3), batch);
  Floats wanted = sparse;
  std::copy_n(dense.begin(), kCut, wanted.begin());
  CHECK(logits_under(searching_in(3, 70), batch) == wanted);
  CHECK(logits_under(searching_in(3, 120), batch) == dense);
  for (const Index last_dense_or_first_sparse : {kCut - 1, kCut})
    CHECK(dense[last_dense_or_first_sparse] != sparse[last_dense_or_first_sparse]);
}

TEST_CASE("a further level starts as a copy of the one before, rests when it is not used, and trains under LoRA") {
  Tuning tuning{.precision = DType::bf16, .frozen = {}, .lora = {}, .most_search_steps = 4};
  tuning.lora.rank = 2;
  const auto model = odd_model(odd_config("*-", kSpans), tuning);
  const size_t before = model->parameters().size();
  const Parameter& first = parameter_of(*model, "backbone.layers.0.mixer.search_proj.weight");
  const Floats trained = first.starting_values(99, {0, first.size()});
  first.load(trained);

  model->set_attention(searching_in(4), 3);
  REQUIRE(model->parameters().size() == before + 2);
  const Parameter& third = parameter_of(*model, "backbone.layers.0.mixer.search_proj_3.weight");
  CHECK(third.master.download() == trained);
  CHECK(third.variable.value.download() == first.variable.value.download());
  model->forward_backward(batch_of({200}, 5), {.router_loss = RouterLoss::needle});
  CHECK_FALSE(is_zero(take_gradients(*model).at(third.name)));

  model->set_attention(searching_in(3), 3);
  CHECK_FALSE(third.trained);
  third.initialise(6);
  const Floats rested = third.master.download();
  model->set_attention(searching_in(4), 3);
  CHECK(third.trained);
  CHECK(third.master.download() == rested);
  CHECK_THROWS(model->set_attention(searching_in(5), 3));
}

void check_trace(const HeadTrace& head, const AttentionSettings& settings, Index position) {
  const SpanGeometry geometry(settings.spans);
  const bool dense = settings.kind == AttentionKind::dense || position < settings.spans.dense_below;
  CHECK(head.window == Range{dense ? 0 : position + 1 - geometry.window(), position + 1});
  REQUIRE(std::ssize(head.spans) == (dense ? 0 : settings.spans.top_k));
  for (const ChosenSpan& span : head.spans)
    CHECK(span.keys == geometry.span(position, span.anchor, settings.search_levels()));
  if (head.spans.empty()) return;
  CHECK(head.spans[0].gate + head.spans[1].gate == doctest::Approx(1));
  CHECK(head.spans[0].gate >= head.spans[1].gate);
  CHECK(head.spans[0].gate / head.spans[1].gate ==
        doctest::Approx(std::exp(head.spans[0].score - head.spans[1].score)));
}

TEST_CASE("extend says what each layer, row and head read") {
  const Batch batch = batch_of({90}, 1);
  for (const AttentionSettings& settings : {kDense, kSpans, kWindowAlone, searching_in(3), searching_in(2, 88)}) {
    const auto model = odd_model("M*-*", settings);
    InferenceState state = model->start_sequence(90);
    AttentionTrace trace;
    model->extend(state, std::span(batch.tokens).first(60), 0, true, &trace);
    CHECK(trace.at(1).rows.empty());
    model->extend(state, std::span(batch.tokens).subspan(60), 3, true, &trace);
    REQUIRE(trace.size() == 2);
    CHECK(std::pair(trace[0].layer, trace[1].layer) == std::pair<Index, Index>(1, 3));
    for (const LayerTrace& layer : trace) {
      REQUIRE(layer.rows.size() == 3);
      for (Index i = 0; i < 12; ++i) check_trace(layer.rows[i / 4].at(i % 4), settings, 87 + i / 4);
    }
  }
}

TEST_CASE("the keys that extend names are exactly those that a row's logits depend on") {
  const auto model = odd_model("*", searching_in(3));
  const std::vector<Index> tokens = batch_of({200}, 1).tokens;
  AttentionTrace trace;
  InferenceState state = model->start_sequence(200);
  model->extend(state, std::span(tokens).first(199), 0);
  const Floats logits = model->extend(state, std::span(tokens).last(1), 1, true, &trace);
  for (Index key = 0; key < 199; ++key) {
    const auto holds = [key](Range keys) { return keys.holds({key, key + 1}); };
    const bool named = std::ranges::any_of(trace[0].rows[0], [&](const HeadTrace& head) {
      return holds(head.window) || std::ranges::any_of(head.spans, holds, &ChosenSpan::keys);
    });
    const Tensor value = state.layers[0].tensors.back().slice_rows({key, key + 1});
    const Floats own = value.download();
    value.upload(Floats(own.size(), 1e6F));
    state.length = 199;
    CHECK((model->extend(state, std::span(tokens).last(1), 1) != logits) == named);
    value.upload(own);
  }
}

}  // namespace
}  // namespace spantrain::testing
