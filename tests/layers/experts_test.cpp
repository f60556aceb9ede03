#include <doctest/doctest.h>

#include <numeric>

#include "tests/layers/odd_model.h"
#include "tests/reference/experts.h"
#include "tests/reference/row_ops.h"

namespace spantrain::testing {
namespace {

using reference::Matrix;

constexpr const char* kBias = "backbone.layers.1.mixer.gate.e_score_correction_bias";

Index total_of(const std::vector<Index>& loads) { return std::accumulate(loads.begin(), loads.end(), Index{0}); }

// The logits of a model of one E layer, with every expert applied to every token.
Floats reference_logits(Model& model, const std::vector<Index>& tokens) {
  const MoeConfig& moe = model.config().moe;
  const auto matrix = [&](const std::string& name) {
    const Tensor& master = parameter_of(model, name).master;
    const Floats values = master.download();
    return reference::tabulate(master.rows(), master.columns(),
                               [&](Index i, Index j) { return values[i * master.columns() + j]; });
  };
  const std::string mixer = "backbone.layers.0.mixer.";
  const auto linear = [&](const Matrix& x, const std::string& name) {
    return reference::linear(x, matrix(mixer + name + ".weight"));
  };
  const auto mlp = [&](const Matrix& x, const std::string& name) {
    return linear(reference::squared_relu(linear(x, name + ".up_proj")), name + ".down_proj");
  };
  const Index rows = std::ssize(tokens);
  const Matrix hidden =
      reference::embedding(matrix("backbone.embeddings.weight"),
                           reference::tabulate<Index>(rows, 1, [&](Index i, Index) { return tokens[i]; }));
  const Matrix x = reference::rms_norm(hidden, matrix("backbone.layers.0.norm.weight"), 1e-5);

  const kernels::ExpertChoice choice{moe.groups, moe.top_groups, moe.normalise, static_cast<float>(moe.scale)};
  const Matrix scores = reference::sigmoid(linear(x, "gate"));
  const auto experts =
      reference::chosen_experts(scores, matrix(mixer + "gate.e_score_correction_bias"), moe.top_k, choice);
  const Matrix weights = reference::expert_weights(scores, experts, choice);
  const Matrix latent = moe.latent_size > 0 ? linear(x, "fc1_latent_proj") : x;
  std::vector<Matrix> outputs;
  for (Index expert = 0; expert < moe.experts; ++expert)
    outputs.push_back(mlp(latent, fmt::format("experts.{}", expert)));
  Matrix routed = reference::tabulate(rows, latent.columns, [&](Index i, Index column) {
    reference::Real sum;
    for (Index j = 0; j < moe.top_k; ++j) sum = sum + weights(i, j) * outputs[experts(i, j)](i, column);
    return sum;
  });
  if (moe.latent_size > 0) routed = linear(routed, "fc2_latent_proj");

  const Matrix out = reference::add(hidden, reference::add(routed, mlp(x, "shared_experts")));
  Floats logits;
  for (const auto& cell :
       reference::linear(reference::rms_norm(out, matrix("backbone.norm_f.weight"), 1e-5), matrix("lm_head.weight"))
           .cells)
    logits.push_back(static_cast<float>(cell.value));
  return logits;
}

TEST_CASE("an E layer gives what its formula gives, and its gradients are the slopes of the loss") {
  for (const MoeConfig& moe : {kPlainExperts, kGroupedExperts, kLatentExperts}) {
    CAPTURE(moe.groups);
    CAPTURE(moe.latent_size);
    const auto single = odd_model(odd_config("E", kDense, moe));
    Floats bias = {56.75F, 56.9F, 56.8F, 56.72F, 56.85F, 56.79F};
    bias.resize(moe.experts);
    parameter_of(*single, "backbone.layers.0.mixer.gate.e_score_correction_bias").load(bias);
    const Batch batch = batch_of({40}, 40);
    CHECK(relative_error(single->forward(batch, {.keep_logits = true}).logits,
                         reference_logits(*single, batch.tokens)) < 1e-5);

    check_slopes(*odd_model(odd_config("EME", kDense, moe)), batch_of({14, 11}, 9), {.loss_scale = 0.25});
  }
}

TEST_CASE("the balance loss has its slope, by itself and beside the cross-entropy") {
  const Batch batch = batch_of({14, 11}, 9);
  check_slopes(*odd_model("EME", kDense), batch, {.loss_scale = 0, .balance_scale = 20}, "gate");
  check_slopes(*odd_model("EME", kDense), batch, {.loss_scale = 0.25, .balance_scale = 5});
}

TEST_CASE("loads and the balance loss count each computed row once, and add up over sequences") {
  const auto model = odd_model("E*E", kSpans);
  for (const bool skip : {true, false}) {
    StepOptions options{.skip_unread_rows = skip, .balance_scale = 0.5};
    const ExpertStats stats = model->forward_backward(batch_of({40, 23}, 4), options).experts;
    const Gradients gradients = take_gradients(*model);
    REQUIRE(stats.loads.size() == 2);
    CHECK(total_of(stats.loads[0]) == 63 * kPlainExperts.top_k);
    CHECK(total_of(stats.loads[1]) == (skip ? 8 : 63) * kPlainExperts.top_k);
    CHECK(stats.balance_loss > 3);  // near 1 for each sequence and layer

    options.recompute = true;
    const ExpertStats again = model->forward_backward(batch_of({40, 23}, 4), options).experts;
    CHECK(again.loads == stats.loads);
    CHECK(again.balance_loss == stats.balance_loss);
    CHECK(take_gradients(*model) == gradients);

    double apart = 0;
    for (const Index length : {40, 23})
      apart += model->forward_backward(batch_of({length}, 4), options).experts.balance_loss;
    CHECK(apart == doctest::Approx(stats.balance_loss));
    check_close(take_gradients(*model), gradients);
  }
}

TEST_CASE("an expert that no token chose gets zero gradients, and so does a batch without loss") {
  const auto model = odd_model("MEM", kDense);
  parameter_of(*model, kBias).load(Floats{-2, 0, 0, -2, 0, -2});
  const ExpertStats stats = model->forward_backward(batch_of({50}, 5), {}).experts;
  for (const auto& named : take_gradients(*model)) {
    CAPTURE(named.first);
    CHECK(is_zero(named.second) == name_matches("experts.[035]", named.first));
  }
  for (const Index unused : {0, 3, 5}) CHECK(stats.loads[0][unused] == 0);

  const auto ending = odd_model("ME", kDense);
  CHECK(ending->forward_backward(batch_of({20}, 0), {.balance_scale = 1}).loss == 0);
  for (const auto& named : take_gradients(*ending)) CHECK(is_zero(named.second));
}

TEST_CASE("some experts may be frozen, and some have adapters, beside others that train in full") {
  const Tuning tuning{.frozen = {"experts.1"},
                      .lora = {.rank = 3,
                               .targets = {"experts.[024].up_proj", "experts.[25].down_proj"},
                               .also_train = {"experts.3", "embeddings"}}};
  const auto model = odd_model(odd_config("EE", kDense), tuning);
  const Batch batch = batch_of({40}, 40);
  CHECK(model->forward(batch, {}).loss == odd_model("EE", kDense)->forward(batch, {}).loss);
  for (const Parameter* parameter : model->parameters()) {
    if (name_matches("lora_B", parameter->name)) parameter->load(Floats(parameter->size(), 0.1F));
  }
  CHECK(take_gradients(*model).size() == 2 * (5 * 2 + 2) + 1);
  check_slopes(*model, batch, {.loss_scale = 0.25});
}

TEST_CASE("the bias moves towards the mean load, in its own layer and in fp32") {
  const auto model = odd_model(odd_config("EE", kDense), {.precision = DType::bf16});
  const Parameter& bias = parameter_of(*model, kBias);
  CHECK(bias.frozen);
  bias.load(Floats(6, 56.8F));
  model->balance_experts({.loads = {{4, 4, 4, 4, 4, 4}, {0, 3, 4, 5, 8, 4}}}, 0.001);
  const float up = 56.8F + 0.001F;
  const float down = 56.8F - 0.001F;
  CHECK(bias.variable.value.download() == Floats{up, up, 56.8F, down, down, 56.8F});
  CHECK(is_zero(parameter_of(*model, "backbone.layers.0.mixer.gate.e_score_correction_bias").master.download()));

  bias.load(Floats{0.5F, 0, 0, 0, 0, -0.5F});
  const Batch batch = batch_of({120}, 120);
  std::vector<Index> spreads;
  for (int step = 0; step < 40; ++step) {
    const ExpertStats stats = model->forward_backward(batch, {}).experts;
    spreads.push_back(std::ranges::max(stats.loads[1]) - std::ranges::min(stats.loads[1]));
    model->balance_experts(stats, 0.015);
  }
  CHECK(spreads.back() < spreads.front() / 3);
}

}  // namespace
}  // namespace spantrain::testing
