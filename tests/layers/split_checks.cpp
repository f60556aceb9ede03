#include "tests/layers/split_checks.h"

#include <doctest/doctest.h>

namespace spantrain::testing {
namespace {

// The first sequence has loss only in its middle, the last one only at its end, and the others everywhere.
Batch mixed_batch() {
  Batch batch = batch_of({83, 3, 2, 19, 101}, 0);
  for (const Range rows : {Range{30, 44}, Range{83, 107}, Range{202, 208}}) {
    for (Index row = rows.begin; row < rows.end; ++row) {
      const Index start = *std::prev(std::ranges::upper_bound(batch.starts, row));
      batch.loss_rows.push_back(row);
      batch.targets.push_back(row * 7 % kVocabulary);
      batch.needles.push_back(row < start + 8 ? Range() : Range{start + 5, start + 8});
    }
  }
  return batch;
}

std::vector<ModelConfig> searching_configs() {
  AttentionSettings three_steps = kSpans;
  three_steps.spans.set_search_steps(3);
  AttentionSettings dense_at_first = kSpans;
  dense_at_first.spans.dense_below = 37;
  AttentionSettings no_window = kSpans;
  no_window.spans.window = 0;
  AttentionSettings pooled = kSpans;
  pooled.search_key = SearchKey::pooled;
  pooled.pooled = {.width = 13, .layer = 1, .query_window = 5};
  return {odd_config("M*-*", three_steps), odd_config("*M*", dense_at_first), odd_config("**", no_window),
          odd_config("M*E*", pooled),      converted_config(SearchKey::key),  converted_config(SearchKey::pooled)};
}

}  // namespace

PassOutcome outcome_of(Model& model, const Batch& batch, const StepOptions& options) {
  StepResult result = model.forward_backward(batch, options);
  return {std::move(result), take_gradients(model)};
}

void check_same_outcome(const PassOutcome& got, const PassOutcome& wanted) {
  const auto near = [](double value) { return doctest::Approx(value).epsilon(1e-5); };
  CHECK(got.result.loss == near(wanted.result.loss));
  CHECK(got.result.correct == wanted.result.correct);
  CHECK(got.result.routing.loss == near(wanted.result.routing.loss));
  CHECK(got.result.routing.searches == wanted.result.routing.searches);
  CHECK(got.result.routing.hits == wanted.result.routing.hits);
  CHECK(got.result.experts.balance_loss == near(wanted.result.experts.balance_loss));
  if (wanted.result.loss != 0) CHECK(got.result.experts.loads == wanted.result.experts.loads);
  CHECK(relative_error(got.result.logits, wanted.result.logits) < 1e-5);
  check_close(got.gradients, wanted.gradients, 1e-5);
}

void for_each_split_case(const std::function<void(Model&, const Batch&, const StepOptions&)>& body) {
  const Batch batch = mixed_batch();
  for_each_model([&](Model& model) {
    body(model, batch, {.router_loss = RouterLoss::needle, .balance_scale = 0.5, .keep_logits = true});
    body(model, batch, {.skip_unread_rows = false, .recompute = true, .router_loss = RouterLoss::distill});
  });
  for (const ModelConfig& config : searching_configs()) {
    const auto model = odd_model(config);
    for (const RouterLoss loss : {RouterLoss::needle, RouterLoss::distill}) {
      INFO(config.pattern(), ", router loss ", static_cast<int>(loss));
      body(*model, batch, {.router_loss = loss});
      body(*model, batch, {.router_loss = loss, .router_only = true});
    }
  }
  for (const ModelConfig& config : {odd_config("ME*E", kSpans), odd_granite_config(kSpans)}) {
    INFO("with adapters: ", config.pattern());
    const auto model = odd_model(config, {.lora = {.rank = 2, .targets = {"all-linear"}}});
    for (const Parameter* parameter : model->parameters()) {  // or the gradient of A would be zero
      if (parameter->name.ends_with("lora_B.weight")) parameter->load(Floats(parameter->size(), 0.05F));
    }
    body(*model, batch, {.skip_unread_rows = false, .recompute = true, .balance_scale = 0.5});
  }
}

}  // namespace spantrain::testing
