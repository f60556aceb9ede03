#include "layers/model.h"

#include <doctest/doctest.h>

#include <map>
#include <numeric>

#include "kernels/elementwise/elementwise.h"
#include "tests/support/closeness.h"

namespace spantrain {
namespace {

using testing::relative_error;
using Floats = std::vector<float>;

constexpr Index kVocabulary = 37;
constexpr AttentionSettings kDense;
constexpr AttentionSettings kSpans{AttentionKind::superlinear,
                                   {.window = 8, .backward_factor = 2, .forward_factor = 1}};
// The last token mixer is attention, Mamba, the last layer, or missing.
constexpr const char* kPatterns[] = {"M*M-*-", "*M-", "-M*", "--"};

ModelConfig odd_config(const char* pattern, const AttentionSettings& settings) {
  return {.pattern = pattern,
          .vocab_size = kVocabulary,
          .hidden_size = 19,
          .intermediate_size = 23,
          .mamba = {.heads = 4, .head_dim = 5, .state_size = 7, .groups = 2},
          .attention = {.heads = 4, .kv_heads = 2, .head_dim = 9, .settings = settings},
          .init_scheme = InitScheme::fan_in,
          .initializer_range = 0.5};
}

std::unique_ptr<Model> odd_model(const char* pattern, const AttentionSettings& settings, Device device = Device::cpu) {
  auto model = std::make_unique<Model>(odd_config(pattern, settings), device);
  model->initialise(3);
  model->allocate_gradients();
  return model;
}

// A sequence follows from its length. Its last `answer` rows carry loss, and copy from its rows 5 to 7.
Batch batch_of(std::initializer_list<Index> lengths, Index answer) {
  Batch batch{.starts = {0}};
  for (const Index length : lengths) {
    Random random(length, "tokens");
    const Index start = batch.starts.back();
    for (Index i = 0; i < length; ++i) batch.tokens.push_back(random.below(kVocabulary));
    for (Index i = length - answer; i < length; ++i) {
      batch.loss_rows.push_back(start + i);
      batch.targets.push_back(random.below(kVocabulary));
      batch.needles.push_back({start + 5, start + 8});
    }
    batch.starts.push_back(start + length);
  }
  return batch;
}

// Clears them too.
std::map<std::string, Floats> take_gradients(Model& model) {
  std::map<std::string, Floats> gradients;
  for (const Parameter* parameter : model.parameters()) {
    gradients[parameter->name] = parameter->variable.gradient->sum().download();
    kernels::clear(parameter->variable.gradient->sum());
  }
  return gradients;
}

void check_close(const std::map<std::string, Floats>& got, const std::map<std::string, Floats>& wanted) {
  for (const auto& gradient : wanted) {
    CAPTURE(gradient.first);
    CHECK(relative_error(got.at(gradient.first), gradient.second) < 1e-4);
  }
}

template <class Body>
void for_each_model(const Body& body) {
  for (const char* pattern : kPatterns) {
    for (const AttentionSettings& settings : {kDense, kSpans}) {
      INFO(std::string(pattern), settings == kDense ? " dense" : " superlinear");
      body(*odd_model(pattern, settings));
    }
  }
}

TEST_CASE("any split of a prompt gives the logits of the training pass") {
  const Batch batch = batch_of({150}, 150);
  for_each_model([&](Model& model) {
    const Floats wanted = model.forward_backward(batch, {.keep_logits = true}).logits;
    for (const std::vector<Index>& pieces : {std::vector<Index>{150}, {1}, {2, 1, 33, 3, 64}}) {
      InferenceState state = model.start_sequence(10);
      Floats logits;
      for (size_t i = 0; state.length < 150; ++i) {
        const Index count = std::min(pieces[i % pieces.size()], 150 - state.length);
        const Floats part = model.extend(state, std::span(batch.tokens).subspan(state.length, count), count);
        logits.insert(logits.end(), part.begin(), part.end());
      }
      CHECK(relative_error(logits, wanted) < 1e-5);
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
    const StepOptions options{.loss_scale = 0.25, .router_loss = router, .router_weight = 3};
    model->forward_backward(batch, options);
    const auto gradients = take_gradients(*model);
    for (const Parameter* parameter : model->parameters()) {
      // Distill's target is detached, so only the search queries see the whole slope.
      if (router == RouterLoss::distill && parameter->name.find("search_proj") == std::string::npos) continue;
      const Floats& gradient = gradients.at(parameter->name);
      const double norm = std::sqrt(std::inner_product(gradient.begin(), gradient.end(), gradient.begin(), 0.0));
      const Floats weights = parameter->variable.value.download();
      const auto loss_at = [&](double distance) {
        Floats moved = weights;
        for (size_t i = 0; i < moved.size(); ++i) moved[i] += static_cast<float>(distance * gradient[i] / norm);
        parameter->variable.value.upload(moved);
        const StepResult result = model->forward_backward(batch, options);
        return 0.25 * (result.loss + 3 * result.routing.loss);
      };
      const double slope = (loss_at(0.01) - loss_at(-0.01)) / 0.02;
      parameter->variable.value.upload(weights);
      CAPTURE(parameter->name);
      CHECK(std::abs(slope - norm) < 0.01 * norm + 2e-4);
    }
  }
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

TEST_CASE("a rehearsal foretells a step's memory, which is all given back, and recompute needs less") {
  const Batch batch = batch_of({6000}, 8);
  const auto peak_of = [&](Device device, bool recompute) {
    const auto model = odd_model("M*M-*-", kSpans, device);
    const Index before = memory_use(device).current;
    reset_peak_memory(device);
    model->forward_backward(batch, {.recompute = recompute, .router_loss = RouterLoss::needle});
    CHECK(memory_use(device).current == before);
    return static_cast<double>(memory_use(device).peak);
  };
  CHECK(peak_of(Device::rehearsal, false) == doctest::Approx(peak_of(Device::cpu, false)).epsilon(0.1));
  CHECK(peak_of(Device::cpu, true) < 0.9 * peak_of(Device::cpu, false));
}

TEST_CASE("sizes that cannot work, and tokens outside the vocabulary, are named") {
  const auto refusal = [](const auto& action) -> std::string {
    try {
      action();
    } catch (const InputError& error) {
      return error.what();
    }
    return "accepted";
  };
  const auto refusal_of = [&](void (*change)(ModelConfig&)) {
    ModelConfig config = odd_config("M*-", kSpans);
    change(config);
    return refusal([&] { config.validate(); });
  };
  CHECK(refusal_of([](ModelConfig& c) { c.mamba.groups = 3; }).starts_with("n_groups"));
  CHECK(refusal_of([](ModelConfig& c) { c.attention.kv_heads = 3; }).starts_with("num_key_value_heads"));
  CHECK(refusal_of([](ModelConfig& c) { c.hidden_size = Index{1} << 40; }).starts_with("hidden_size"));
  CHECK(refusal_of([](ModelConfig& c) { c.pattern += 'x'; }).starts_with("hybrid_override_pattern"));
  CHECK(refusal_of([](ModelConfig& c) { c.end_tokens = {kVocabulary}; }).starts_with("eos_token_id"));

  Batch batch = batch_of({20}, 2);
  batch.tokens[3] = kVocabulary;
  CHECK(refusal([&] { odd_model("M", kDense)->forward_backward(batch, {}); }).starts_with("token 37"));
}

}  // namespace
}  // namespace spantrain
