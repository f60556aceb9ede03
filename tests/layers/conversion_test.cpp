// What a pretrained transformer gains: sinks, shifted positions, layers that share a search, and training it alone.
#include <doctest/doctest.h>

#include "layers/attention_settings.h"
#include "tests/layers/odd_model.h"

namespace spantrain::testing {
namespace {

constexpr SearchKey kSearchKeys[] = {SearchKey::key, SearchKey::pooled};

Floats logits_under(Model& model, const AttentionSettings& settings, const Batch& batch) {
  model.set_attention(settings, 3);
  return model.forward(batch, {.keep_logits = true}).logits;
}

TEST_CASE("a converted model is exactly dense while its window holds the sequence") {
  const Batch batch = batch_of({60}, 60);
  for (const SearchKey key : kSearchKeys) {
    const auto model = odd_model(converted_config(key));
    AttentionSettings settings = model->config().attention.settings;
    const Floats narrow = logits_under(*model, settings, batch);
    settings.spans.window = 60;
    const Floats wide = logits_under(*model, settings, batch);
    CHECK(wide == logits_under(*model, kDense, batch));
    CHECK(relative_error(narrow, wide) > 1e-3);
  }
}

TEST_CASE("sinks that hold all that the window lacks give dense attention") {
  const Batch batch = batch_of({50, 21}, 20);
  const auto model = odd_model(converted_config(SearchKey::pooled));
  AttentionSettings settings = model->config().attention.settings;
  settings.spans.sinks = 50;  // they then touch the window, so nothing is shifted
  CHECK(relative_error(logits_under(*model, settings, batch), logits_under(*model, kDense, batch)) < 1e-5);
}

TEST_CASE("with shifted positions, the distance to the sinks does not matter") {
  ModelConfig config = converted_config(SearchKey::key, {});
  config.layers.resize(1);
  config.attention.settings.spans.top_k = 0;
  const Batch far = batch_of({200}, 1);
  Batch near = far;
  near.tokens.erase(near.tokens.begin() + 3, near.tokens.end() - 8);  // all but the sinks and the window
  near.starts = {0, 11};
  near.loss_rows = {10};
  near.needles.clear();
  const auto model = odd_model(config);
  AttentionSettings settings = config.attention.settings;
  const Floats wanted = logits_under(*model, kDense, near);
  CHECK(relative_error(logits_under(*model, settings, far), wanted) < 1e-5);
  settings.positions = Positions::absolute;
  CHECK(relative_error(logits_under(*model, settings, far), wanted) > 1e-3);
}

TEST_CASE("only the listed layers read spans, and under a pooled search all their heads read the same") {
  const auto model = odd_model(converted_config(SearchKey::pooled));
  InferenceState state = model->start_sequence(90);
  AttentionTrace trace;
  model->extend(state, batch_of({90}, 1).tokens, 1, true, &trace);
  REQUIRE(trace.size() == 4);
  const std::vector<ChosenSpan>& first = trace[1].rows[0][0].spans;
  REQUIRE(first.size() == 2);
  for (const LayerTrace& layer : trace) {
    for (const HeadTrace& head : layer.rows[0]) {
      CHECK(head.spans.size() == (layer.layer == 2 || layer.layer == 5 ? 2 : 0));
      for (size_t t = 0; t < head.spans.size(); ++t) CHECK(head.spans[t].anchor == first[t].anchor);
    }
  }
  std::vector<std::string> searches;
  for (const Parameter* parameter : model->parameters()) {
    if (parameter->role == ParameterRole::search) searches.push_back(parameter->name);
  }
  CHECK(searches == std::vector<std::string>{"backbone.layers.2.mixer.search_proj.weight"});
}

// With every anchor kept, no small change of a weight changes a choice.
TEST_CASE("a converted model's gradients are the slopes of its loss") {
  for (const SearchKey key : kSearchKeys) {
    ModelConfig config = converted_config(key);
    config.attention.settings.spans.top_k = 100;
    check_slopes(*odd_model(config), batch_of({45, 30}, 5),
                 {.loss_scale = 0.25, .router_loss = RouterLoss::needle, .router_scale = 0.5});
  }
}

TEST_CASE("a search that learns alone gets the router loss's gradient, and nothing else gets any") {
  const Batch batch = batch_of({70, 45}, 6);
  for (const SearchKey key : kSearchKeys) {
    for (const RouterLoss loss : {RouterLoss::needle, RouterLoss::distill}) {
      // One layer searches, or the whole pass would also reach its search through a later one's loss.
      const auto model = odd_model(converted_config(key, {4}));
      const StepResult whole = model->forward_backward(batch, {.loss_scale = 0, .router_loss = loss});
      const Gradients wanted = take_gradients(*model);
      const StepResult alone = model->forward_backward(batch, {.router_loss = loss, .router_only = true});
      CHECK(alone.routing.loss == doctest::Approx(whole.routing.loss));
      CHECK(alone.routing.searches == whole.routing.searches);
      CHECK(alone.routing.hits == whole.routing.hits);
      for (const auto& [name, gradient] : take_gradients(*model)) {
        const bool is_search = name_matches("search_proj", name);
        CHECK(is_zero(gradient) == !is_search);
        if (is_search) CHECK(relative_error(gradient, wanted.at(name)) < 1e-5);
      }
    }
  }
}

TEST_CASE("attention settings that a model cannot have are refused by their key") {
  const auto refusal_of = [](void (*change)(AttentionSettings&)) {
    const auto model = odd_model(converted_config(SearchKey::pooled));
    AttentionSettings settings = model->config().attention.settings;
    change(settings);
    return refusal([&] { model->set_attention(settings, 1); });
  };
  CHECK(refusal_of([](AttentionSettings& s) { s.layers = {2, 3}; }).starts_with("attention.layers names layer 3"));
  CHECK(refusal_of([](AttentionSettings& s) { s.layers = {2, 2}; }).starts_with("attention.layers is"));
  CHECK(refusal_of([](AttentionSettings& s) { s.layers = {0, 2}; }).starts_with("attention.search_layer"));
  CHECK(refusal_of([](AttentionSettings& s) { s.spans.set_search_steps(3); }).starts_with("attention.search_steps"));
  CHECK(refusal_of([](AttentionSettings& s) { s.spans.sinks = -1; }).starts_with("attention.sinks"));
  CHECK(refusal_of([](AttentionSettings& s) { s.pooled.width = 14; }).starts_with("the model's search has"));
  CHECK(refusal_of([](AttentionSettings& s) { s.search_key = SearchKey::key; }).starts_with("the model's search has"));
  CHECK(refusal_of([](AttentionSettings& s) { s.layers = {4}; }) == "accepted");
}

TEST_CASE("a dense model starts from the attention that its kind of layers need") {
  CHECK(starting_attention(odd_config("M*-", kDense)) == kDense);
  CHECK(starting_attention(odd_config("*-", kDense)) == kDense);
  ModelConfig config = converted_config(SearchKey::key);
  CHECK(starting_attention(config) == config.attention.settings);
  config.attention.settings = kDense;
  const AttentionSettings transformer = starting_attention(config);
  CHECK(transformer.spans.sinks == 4);
  CHECK(transformer.positions == Positions::shifted);
  CHECK(transformer.search_key == SearchKey::pooled);
  config.layers[1].kind = MixerKind::mamba;
  CHECK(starting_attention(config).search_key == SearchKey::key);
}

}  // namespace
}  // namespace spantrain::testing
