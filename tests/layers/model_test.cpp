#include "layers/model.h"

#include <doctest/doctest.h>

#include "tests/layers/odd_model.h"

namespace spantrain::testing {
namespace {

TEST_CASE("any split of a prompt gives the logits of the training pass") {
  const Batch batch = batch_of({150}, 150);
  for_each_model([&](Model& model) {
    const Floats wanted = model.forward_backward(batch, {.keep_logits = true}).logits;
    for (const std::vector<Index>& pieces : {std::vector<Index>{150}, {1}, {2, 1, 33, 3, 64}}) {
      CHECK(relative_error(logits_in_pieces(model, batch.tokens, pieces), wanted) < 1e-5);
    }
    for (const bool skip : {true, false}) {
      InferenceState state = model.start_sequence(150);
      CHECK(model.extend(state, std::span(batch.tokens).first(101), 0, skip).empty());
      const Floats last = model.extend(state, std::span(batch.tokens).subspan(101), 1, skip);
      CHECK(relative_error(last, std::span(wanted).last(kVocabulary)) < 1e-5);
    }
  });
}

TEST_CASE("skipping unread rows changes only rounding, and recompute changes no bit") {
  const Batch batch = batch_of({70, 131}, 6);
  for_each_model([&](Model& model) {
    for (const RouterLoss router : {RouterLoss::needle, RouterLoss::distill}) {
      const StepResult plain = model.forward_backward(batch, {.skip_unread_rows = false, .router_loss = router});
      const auto plain_gradients = take_gradients(model);
      const StepResult skipping = model.forward_backward(batch, {.router_loss = router});
      const auto skipping_gradients = take_gradients(model);
      const StepResult recomputing = model.forward_backward(batch, {.recompute = true, .router_loss = router});
      CHECK(take_gradients(model) == skipping_gradients);
      check_close(skipping_gradients, plain_gradients);
      for (const StepResult& result : {skipping, recomputing}) {
        CHECK(result.loss == doctest::Approx(plain.loss));
        CHECK(result.routing.loss == doctest::Approx(plain.routing.loss));
        CHECK(result.routing.searches == plain.routing.searches);
        CHECK(result.routing.hits == plain.routing.hits);
      }
    }
  });
}

TEST_CASE("a sequence does not depend on its neighbours in a batch") {
  const StepOptions options{.router_loss = RouterLoss::distill};
  for_each_model([&](Model& model) {
    const double together = model.forward_backward(batch_of({33, 2, 100}, 2), options).loss;
    const auto gradients = take_gradients(model);
    double apart = 0;
    for (const Index length : {33, 2, 100}) apart += model.forward_backward(batch_of({length}, 2), options).loss;
    CHECK(together == doctest::Approx(apart));
    check_close(gradients, take_gradients(model));
  });
}

TEST_CASE("no row's logits depend on a later token") {
  for_each_model([](Model& model) {
    Batch batch = batch_of({120}, 120);
    const Floats before = model.forward_backward(batch, {.keep_logits = true}).logits;
    for (Index row = 77; row < 120; ++row) batch.tokens[row] = (batch.tokens[row] + 1) % kVocabulary;
    const Floats after = model.forward_backward(batch, {.keep_logits = true}).logits;
    CHECK(std::mismatch(before.begin(), before.end(), after.begin()).first - before.begin() == 77 * kVocabulary);
  });
}

// With every anchor kept, no small change of a weight changes a choice, and so the loss is smooth.
TEST_CASE("each parameter's gradient is the slope of the loss, the router's share included") {
  AttentionSettings every_anchor = kSpans;
  every_anchor.spans.top_k = 100;
  const Batch batch = batch_of({45, 60}, 5);
  for (const RouterLoss router : {RouterLoss::needle, RouterLoss::distill}) {
    const auto model = odd_model(router == RouterLoss::needle ? "M*M*-" : "M*-", every_anchor);
    // Distill's target is detached, so only the search queries see the whole slope.
    check_slopes(*model, batch, {.loss_scale = 0.25, .router_loss = router, .router_scale = 0.75},
                 router == RouterLoss::distill ? "search_proj" : "*");
  }
}

TEST_CASE("a pass without gradients gives the training pass's loss and logits") {
  const Batch batch = batch_of({70, 31}, 6);
  for_each_model([&](Model& model) {
    const StepOptions options{.router_loss = RouterLoss::needle, .balance_scale = 1, .keep_logits = true};
    const StepResult trained = model.forward_backward(batch, options);
    take_gradients(model);
    const StepResult result = model.forward(batch, options);
    CHECK(result.loss == trained.loss);
    CHECK(result.correct == trained.correct);
    CHECK(result.logits == trained.logits);
    CHECK(std::ranges::all_of(take_gradients(model), [](const auto& named) { return is_zero(named.second); }));
  });
}

TEST_CASE("a dense model gains search queries once, and is unchanged while the window holds everything") {
  const auto model = odd_model("M*-", kDense);
  const Batch batch = batch_of({60}, 4);
  const Floats dense = model->forward_backward(batch, {.keep_logits = true}).logits;
  const size_t dense_parameters = model->parameters().size();

  model->set_attention({AttentionKind::superlinear, {.window = 60}}, 3);
  REQUIRE(model->parameters().size() == dense_parameters + 1);
  CHECK(model->forward_backward(batch, {.keep_logits = true}).logits == dense);

  const Parameter& search = model->groups()[2]->parameters().back();
  CHECK(search.name == "backbone.layers.1.mixer.search_proj.weight");
  const Floats drawn = search.variable.value.download();
  CHECK(drawn == odd_model("M*-", kSpans)->groups()[2]->parameters().back().variable.value.download());
  model->set_attention(kDense, 4);
  CHECK_FALSE(search.trained);
  model->set_attention(kSpans, 4);
  CHECK(search.trained);
  CHECK(search.variable.value.download() == drawn);
  CHECK(relative_error(model->forward_backward(batch, {.keep_logits = true}).logits, dense) > 1e-3);
}

TEST_CASE("a dry run foretells a step's memory, which is all given back, and recompute needs less") {
  const Batch batch = batch_of({6000}, 8);
  const auto peak_of = [&](Device device, bool recompute) {
    const auto model = odd_model(odd_config("M*ME*-", kSpans), {}, device);
    const Index before = memory_use(device).current;
    reset_peak_memory(device);
    model->forward_backward(batch, {.recompute = recompute, .router_loss = RouterLoss::needle});
    CHECK(memory_use(device).current == before);
    return static_cast<double>(memory_use(device).peak);
  };
  CHECK(peak_of(Device::meta, false) == doctest::Approx(peak_of(Device::cpu, false)).epsilon(0.1));
  CHECK(peak_of(Device::cpu, true) < 0.9 * peak_of(Device::cpu, false));
}

TEST_CASE("sizes that cannot work, and tokens outside the vocabulary, are named") {
  const auto refusal_of = [&](void (*change)(ModelConfig&)) {
    ModelConfig config = odd_config("M*-E", kSpans);
    return refusal([&] {
      change(config);
      config.validate();
    });
  };
  CHECK(refusal_of([](ModelConfig& c) { c.mamba.groups = 3; }).starts_with("n_groups"));
  CHECK(refusal_of([](ModelConfig& c) { c.attention.kv_heads = 3; }).starts_with("num_key_value_heads"));
  CHECK(refusal_of([](ModelConfig& c) { c.moe.groups = 4; }).starts_with("n_group "));
  CHECK(refusal_of([](ModelConfig& c) { c.moe.top_groups = 2; }).starts_with("topk_group"));
  CHECK(refusal_of([](ModelConfig& c) { c.moe.groups = 6; }).starts_with("num_experts_per_tok"));
  const auto crowd = [](ModelConfig& c) {
    c.layers = layers_of_pattern("EEE");
    c.moe.experts = 65536;
  };
  CHECK(refusal_of(crowd).starts_with("n_routed_experts"));
  CHECK(refusal_of([](ModelConfig& c) { c.hidden_size = Index{1} << 40; }).starts_with("hidden_size"));
  CHECK(refusal_of([](ModelConfig& c) { c.layers = layers_of_pattern("Mx"); }).starts_with("hybrid_override_pattern"));
  CHECK(refusal_of([](ModelConfig& c) { c.end_tokens = {kVocabulary}; }).starts_with("eos_token_id"));

  Batch batch = batch_of({20}, 2);
  batch.tokens[3] = kVocabulary;
  CHECK(refusal([&] { odd_model("M", kDense)->forward_backward(batch, {}); }).starts_with("token 37"));
}

}  // namespace
}  // namespace spantrain::testing
