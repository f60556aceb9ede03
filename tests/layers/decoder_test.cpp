// What the families in Llama's mould add to a model. for_each_model() holds them to all that other models must do.
#include <doctest/doctest.h>

#include <set>

#include "tests/layers/odd_model.h"

namespace spantrain::testing {
namespace {

constexpr const char* kEmbeddingName = "model.embed_tokens.weight";

TEST_CASE("each gradient of a Llama and of a Granite is the slope of the loss") {
  for (const ModelConfig& config : {odd_llama_config(kDense), odd_granite_config(kDense)}) {
    const auto model = odd_model(config);
    check_slopes(*model, batch_of({45, 20}, 5), {.loss_scale = 0.25});
  }
}

TEST_CASE("a tied embedding has the gradients of an embedding and of a head") {
  ModelConfig config = odd_llama_config(kDense);
  const auto tied = odd_model(config);
  config.tied_embeddings = false;
  const auto untied = odd_model(config);
  parameter_of(*untied, "lm_head.weight").load(parameter_of(*tied, kEmbeddingName).master.download());
  const Batch batch = batch_of({30}, 9);
  CHECK(tied->forward_backward(batch, {}).loss == untied->forward_backward(batch, {}).loss);

  Gradients wanted = take_gradients(*untied);
  const Floats head = wanted.extract("lm_head.weight").mapped();
  for (size_t i = 0; i < head.size(); ++i) wanted[kEmbeddingName][i] += head[i];
  const Gradients got = take_gradients(*tied);
  CHECK(got.size() == wanted.size());
  check_close(got, wanted, 1e-6);
}

TEST_CASE("looking up the padding token gives no gradient, though predicting it does") {
  const Batch batch = batch_of({30}, 9);
  const Index padding = batch.tokens[25];
  for (const bool is_tied : {false, true}) {
    ModelConfig config = odd_llama_config(kDense);
    config.tied_embeddings = is_tied;
    const auto gradient_of = [&](const ModelConfig& variant) {
      const auto model = odd_model(variant);
      model->forward_backward(batch, {});
      return take_gradients(*model).at(kEmbeddingName);
    };
    Floats plain = gradient_of(config);
    config.padding_token = padding;
    const Floats padded = gradient_of(config);
    const Floats row(&padded[padding * config.hidden_size], &padded[(padding + 1) * config.hidden_size]);
    CHECK(is_zero(row) == !is_tied);
    CHECK(padded != plain);
    std::ranges::copy(row, &plain[padding * config.hidden_size]);
    CHECK(padded == plain);
  }
}

TEST_CASE("rotary attention tells the order of earlier tokens, and attention without it does not") {
  for (const bool rotary : {false, true}) {
    ModelConfig config = odd_llama_config(kDense);
    config.layers.resize(2);
    config.layers.front().rotary = rotary;
    const auto model = odd_model(config);
    const auto last_logits = [&](const std::vector<Index>& tokens) {
      InferenceState state = model->start_sequence(4);
      return model->extend(state, tokens, 1);
    };
    CHECK((relative_error(last_logits({1, 2, 3, 4}), last_logits({3, 2, 1, 4})) > 1e-4) == rotary);
  }
}

TEST_CASE("the default targets and all-linear adapt every linear layer but the head, routers and stacked experts") {
  for (const LoraSettings& lora : {LoraSettings{.rank = 2}, LoraSettings{.rank = 2, .targets = {"all-linear"}}}) {
    std::set<std::string> adapted;
    for (const auto& named : take_gradients(*odd_model(odd_granite_config(kDense), {.lora = lora}))) {
      const std::string module = named.first.substr(0, named.first.rfind(".lora_"));
      adapted.insert(module.substr(std::size("model.layers.0")));
    }
    CHECK(adapted == std::set<std::string>{"mamba.in_proj", "mamba.out_proj", "self_attn.k_proj", "self_attn.o_proj",
                                           "self_attn.q_proj", "self_attn.v_proj", "shared_mlp.input_linear",
                                           "shared_mlp.output_linear"});
  }
  const Tuning on_tied_head{.lora = {.rank = 2, .targets = {"lm_head"}}};
  CHECK(refusal([&] { odd_model(odd_llama_config(kDense), on_tied_head); }).starts_with("lora.targets: 'lm_head'"));
}

TEST_CASE("in bf16, a Llama and a Granite stay close to fp32") {
  for (ModelConfig config : {odd_llama_config(kDense), odd_granite_config(kDense)}) {
    config.moe.top_k = config.moe.experts;  // so that no rounding changes a choice
    const Batch batch = batch_of({50, 21}, 20);
    const auto precise = odd_model(config);
    const auto rounded = odd_model(config, {.precision = DType::bf16});
    CHECK(relative_error(rounded->forward_backward(batch, {.keep_logits = true}).logits,
                         precise->forward_backward(batch, {.keep_logits = true}).logits) < 0.03);
    check_close(take_gradients(*rounded), take_gradients(*precise), 0.1);
  }
}

}  // namespace
}  // namespace spantrain::testing
