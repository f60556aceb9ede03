#include <doctest/doctest.h>

#include "tests/layers/odd_model.h"
#include "tests/reference/bf16.h"

namespace spantrain::testing {
namespace {

using Strings = std::vector<std::string>;

const ModelConfig kEveryLayer = odd_config("ME*-", kSpans, kLatentExperts);
const StepOptions kKeepLogits{.router_loss = RouterLoss::needle, .keep_logits = true};
const LoraSettings kEverywhere{.rank = 3, .alpha = 5, .targets = {"*_proj", "gate", "lm_head"}};

// No rounding changes a choice of this model: it keeps every anchor and every expert.
ModelConfig without_choices() {
  ModelConfig config = kEveryLayer;
  config.attention.settings.spans.top_k = 100;
  config.moe.top_k = config.moe.experts;
  return config;
}

// As after some training.
std::unique_ptr<Model> adapted_model(const ModelConfig& config, DType precision = DType::fp32) {
  auto model = odd_model(config, {.precision = precision, .lora = kEverywhere});
  Random random(1, "adapters");
  for (const Parameter* parameter : model->parameters()) {
    if (!name_matches("lora_B", parameter->name)) continue;
    Floats values(parameter->size());
    for (float& value : values) value = static_cast<float>(0.1 * random.normal());
    parameter->load(values);
  }
  return model;
}

Strings trained_names(const ModelConfig& config, const Tuning& tuning) {
  Strings names;
  for (const auto& named : take_gradients(*odd_model(config, tuning))) names.push_back(named.first);
  return names;
}

double bytes_at_peak(Purpose purpose) {
  return static_cast<double>(memory_use(Device::cpu).at_peak[static_cast<int>(purpose)]);
}

TEST_CASE("a pattern matches whole dotted parts of a name") {
  const std::string name = "backbone.layers.13.mixer.shared_experts.up_proj.weight";
  for (const char* pattern :
       {"*", "backbone", "layers.13", "layers.1?", "*experts", "layers.*.up_proj", "up_proj.weight", name.c_str()})
    CHECK(name_matches(pattern, name));
  for (const char* pattern : {"", "experts", "layers.1", "layers.[0-9]", "proj", "mixer.up_proj"})
    CHECK_FALSE(name_matches(pattern, name));
}

TEST_CASE("frozen parameters have no gradient or master copy, and the others' gradients stay as they were") {
  const Batch batch = batch_of({50, 21}, 6);
  for (const DType precision : {DType::fp32, DType::bf16}) {
    const auto whole = odd_model(kEveryLayer, {.precision = precision});
    const Floats logits = whole->forward_backward(batch, kKeepLogits).logits;
    const Gradients all = take_gradients(*whole);
    for (const Strings& frozen :
         {Strings{"embeddings", "experts", "norm*", "A_log", "conv1d.bias"}, {"*_proj", "lm_head", "gate"}, {"*"}}) {
      CAPTURE(frozen.front());
      const auto model = odd_model(kEveryLayer, {.precision = precision, .frozen = frozen});
      CHECK(model->forward_backward(batch, kKeepLogits).logits == logits);
      Index trained = 0;
      for (const Parameter* parameter : model->parameters()) {
        CAPTURE(parameter->name);
        const bool wanted = any_matches(frozen, parameter->name) || parameter->role == ParameterRole::buffer;
        REQUIRE(parameter->frozen == (wanted && !name_matches("search_proj", parameter->name)));
        CHECK((parameter->variable.gradient == nullptr) == parameter->frozen);
        if (parameter->frozen) CHECK(parameter->master.view().data == parameter->variable.value.view().data);
        trained += parameter->frozen ? 0 : round_up(parameter->size(), 16);
      }
      for (const ParameterGroup* group : model->groups()) trained -= group->gradients().size();
      CHECK(trained == 0);
      for (const auto& named : take_gradients(*model)) CHECK_MESSAGE(named.second == all.at(named.first), named.first);
    }
  }
}

TEST_CASE("a model with adapters starts as its base, and goes on as the merged weights") {
  const Batch batch = batch_of({50}, 50);
  const auto base = odd_model(kEveryLayer);
  const auto logits_of = [&](const Model& model) { return model.forward(batch, kKeepLogits).logits; };
  CHECK(logits_of(*odd_model(kEveryLayer, {.lora = kEverywhere})) == logits_of(*base));

  const auto adapted = adapted_model(kEveryLayer);
  CHECK(relative_error(logits_of(*adapted), logits_of(*base)) > 0.1);
  for (const Parameter* weight : base->parameters()) {
    if (weight->role == ParameterRole::search || weight->shape.size() != 2 || name_matches("embeddings", weight->name))
      continue;
    const std::string layer = weight->name.substr(0, weight->name.rfind('.'));
    const Floats a = parameter_of(*adapted, layer + ".lora_A.weight").master.download();
    const Floats b = parameter_of(*adapted, layer + ".lora_B.weight").master.download();
    const Index in = weight->shape[1];
    Floats merged = weight->master.download();
    for (Index i = 0; i < weight->size(); ++i) {
      for (Index r = 0; r < 3; ++r) merged[i] += 5.0F / 3 * b.at(i / in * 3 + r) * a.at(r * in + i % in);
    }
    weight->load(merged);
  }
  CHECK(relative_error(logits_of(*adapted), logits_of(*base)) < 1e-5);
  CHECK(relative_error(logits_in_pieces(*adapted, batch.tokens, std::vector<Index>{17, 1}), logits_of(*base)) < 1e-5);
}

TEST_CASE("adapters' gradients are the slopes of the loss, and recompute changes no bit of them") {
  const Batch batch = batch_of({25, 20}, 5);
  const auto model = adapted_model(without_choices());
  model->forward_backward(batch, {});
  const Gradients gradients = take_gradients(*model);
  model->forward_backward(batch, {.recompute = true});
  CHECK(take_gradients(*model) == gradients);
  check_slopes(*model, batch, {.loss_scale = 0.25, .router_loss = RouterLoss::needle});
}

TEST_CASE("with adapters, only they, the search queries and what is named train") {
  const ModelConfig config = odd_config("M*", kSpans);
  const std::string search = "backbone.layers.1.mixer.search_proj.weight";
  const Tuning tuning{.frozen = {"layers.1"}, .lora = {.rank = 2, .also_train = {"out_proj", "norm_f", "q_proj"}}};
  CHECK(trained_names(config, tuning) ==
        Strings{"backbone.layers.0.mixer.in_proj.lora_A.weight", "backbone.layers.0.mixer.in_proj.lora_B.weight",
                "backbone.layers.0.mixer.out_proj.weight", search, "backbone.norm_f.weight"});
  for (const char* target : {"lm_head", "lm_head.weight"}) {
    CHECK(trained_names(config, {.lora = {.rank = 2, .targets = {target}}}) ==
          Strings{search, "lm_head.lora_A.weight", "lm_head.lora_B.weight"});
  }
}

TEST_CASE("a pattern that matches nothing is named") {
  const auto refusal_of = [](const Tuning& tuning) { return refusal([&] { odd_model(kEveryLayer, tuning); }); };
  CHECK(refusal_of({.frozen = {"experts", "embedding"}}).starts_with("freeze: 'embedding'"));
  CHECK(refusal_of({.lora = {.rank = 2, .also_train = {"nrom"}}}).starts_with("lora.also_train: 'nrom'"));
  for (const std::string target : {"qproj", "conv1d", "embeddings", "search_proj", "lora_A"}) {
    CAPTURE(target);
    CHECK(refusal_of({.lora = {.rank = 2, .targets = {"in_proj", target}}}).starts_with("lora.targets: '" + target));
  }
  CHECK(refusal_of({.precision = DType::fp16}).starts_with("precision"));
}

TEST_CASE("bf16 stays near fp32, in training and in prefill and decode") {
  const Batch batch = batch_of({70}, 70);
  for (const bool lora : {false, true}) {
    CAPTURE(lora);
    const auto model_in = [&](DType precision) {
      return lora ? adapted_model(without_choices(), precision)
                  : odd_model(without_choices(), {.precision = precision});
    };
    const auto wide = model_in(DType::fp32);
    const auto narrow = model_in(DType::bf16);
    const Floats wanted = wide->forward_backward(batch, kKeepLogits).logits;
    const Floats logits = narrow->forward_backward(batch, kKeepLogits).logits;
    const Gradients gradients = take_gradients(*narrow);
    CHECK(relative_error(logits, wanted) < 5 * reference::kBf16Rounding);
    CHECK(relative_error(logits, wanted) > reference::kBf16Rounding / 5);
    check_close(gradients, take_gradients(*wide), 15 * reference::kBf16Rounding);

    narrow->forward_backward(batch, {.recompute = true, .router_loss = RouterLoss::needle});
    CHECK(take_gradients(*narrow) == gradients);
    CHECK(relative_error(logits_in_pieces(*narrow, batch.tokens, std::vector<Index>{33, 2, 1, 1, 1}), logits) <
          reference::kBf16Rounding);
  }
}

TEST_CASE("a bf16 weight that trains is its fp32 master, rounded") {
  const auto wide = odd_model(kEveryLayer);
  const auto narrow = odd_model(kEveryLayer, {.precision = DType::bf16});
  for (const Parameter* parameter : narrow->parameters()) {
    CAPTURE(parameter->name);
    Floats values = parameter_of(*wide, parameter->name).master.download();
    CHECK(parameter->master.download() == values);
    const DType held =
        any_matches(Strings{"*_proj", "embeddings", "lm_head"}, parameter->name) ? DType::bf16 : DType::fp32;
    for (float& value : values) value = static_cast<float>(reference::rounded_to(held, value));
    CHECK(parameter->variable.value.dtype() == held);
    CHECK(parameter->variable.value.download() == values);
  }
}

TEST_CASE("bf16 halves the memory of frozen weights and of saved activations") {
  ModelConfig config = odd_config("ME*-ME*-ME*-", kDense);
  config.hidden_size = config.intermediate_size = config.moe.intermediate_size = 128;
  const auto bytes_in = [&](DType precision, const Strings& frozen, Purpose purpose) {
    const auto model = odd_model(config, {.precision = precision, .frozen = frozen});
    reset_peak_memory(Device::cpu);
    model->forward_backward(batch_of({500}, 4), {});
    return bytes_at_peak(purpose);
  };
  const auto share = [&](const Strings& frozen, Purpose purpose) {
    return bytes_in(DType::bf16, frozen, purpose) / bytes_in(DType::fp32, frozen, purpose);
  };
  CHECK(std::abs(share({"*"}, Purpose::weights) - 0.5) < 0.05);
  CHECK(std::abs(share({}, Purpose::activations) - 0.5) < 0.05);
  CHECK(std::abs(share({}, Purpose::weights) - 1.5) < 0.05);  // with the master copies
}

}  // namespace
}  // namespace spantrain::testing
