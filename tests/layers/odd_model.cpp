#include "tests/layers/odd_model.h"

#include <doctest/doctest.h>

#include <numeric>

#include "kernels/elementwise/elementwise.h"

namespace spantrain::testing {

ModelConfig odd_config(const char* pattern, const AttentionSettings& settings, const MoeConfig& moe) {
  return {.layers = layers_of_pattern(pattern),
          .vocab_size = kVocabulary,
          .hidden_size = 19,
          .intermediate_size = 23,
          .mamba = {.heads = 4, .head_dim = 5, .state_size = 7, .groups = 2},
          .attention = {.heads = 4, .kv_heads = 2, .head_dim = 9, .settings = settings},
          .moe = moe,
          .init_scheme = InitScheme::fan_in,
          .initializer_range = 0.5};
}

ModelConfig converted_config(SearchKey key, const std::vector<Index>& layers) {
  AttentionSettings settings = kSpans;
  settings.spans.sinks = 3;
  settings.positions = Positions::shifted;
  settings.search_key = key;
  settings.pooled = {.width = 13, .layer = 1, .query_window = 5};
  settings.layers = layers;
  ModelConfig config = odd_config("*-*-**-", settings);
  config.attention.head_dim = 10;
  for (LayerSpec& layer : config.layers) layer.rotary = layer.kind == MixerKind::attention;
  return config;
}

ModelConfig odd_llama_config(const AttentionSettings& settings) {
  ModelConfig config = odd_config("*-*-", settings);
  config.layers = {{MixerKind::attention, 0, "input_layernorm", "self_attn", true},
                   {MixerKind::mlp, 0, "post_attention_layernorm", "mlp"},
                   {MixerKind::attention, 1, "input_layernorm", "self_attn", false},
                   {MixerKind::mlp, 1, "post_attention_layernorm", "mlp"}};
  config.names = {"model.embed_tokens", "model.layers", "model.norm"};
  config.mlp_kind = MlpKind::gated;
  config.attention.rotary = {.theta = 100, .share = 0.7};
  config.attention.qkv_bias = config.attention.output_bias = config.attention.qk_norm = true;
  config.mlp_bias = config.tied_embeddings = true;
  return config;
}

ModelConfig odd_granite_config(const AttentionSettings& settings) {
  ModelConfig config = odd_llama_config(settings);
  config.layers = {{MixerKind::mamba, 0, "input_layernorm", "mamba"},
                   {MixerKind::experts, 0, "post_attention_layernorm", "shared_mlp"},
                   {MixerKind::attention, 1, "input_layernorm", "self_attn", true},
                   {MixerKind::experts, 1, "post_attention_layernorm", "shared_mlp"}};
  config.mlp_kind = MlpKind::fused_gated;
  config.moe.kind = MoeKind::granite;
  config.mamba.projection_bias = true;
  config.attention.qk_norm = config.mlp_bias = config.tied_embeddings = false;
  config.attention.scale = 0.5;
  config.multipliers = {.embedding = 1.5, .residual = 0.7, .logits_divisor = 0.6};
  return config;
}

std::unique_ptr<Model> odd_model(const ModelConfig& config, const Tuning& tuning, Device device) {
  auto model = std::make_unique<Model>(config, device, tuning);
  model->initialise(3);
  model->allocate_gradients();
  return model;
}

void for_each_model(const std::function<void(Model&)>& body) {
  // The last token mixer is attention, Mamba, the last layer, or missing.
  const std::pair<const char*, MoeConfig> stacks[] = {
      {"M*M-*-", {}},          {"*M-", {}}, {"-M*", {}}, {"--", {}}, {"ME*E", kPlainExperts}, {"E*EM", kGroupedExperts},
      {"*EME", kLatentExperts}};
  for (const auto& stack : stacks) {
    for (const AttentionSettings& settings : {kDense, kSpans}) {
      INFO(std::string(stack.first), settings == kDense ? " dense" : " superlinear");
      body(*odd_model(odd_config(stack.first, settings, stack.second)));
    }
  }
  for (const SearchKey key : {SearchKey::key, SearchKey::pooled}) {
    INFO("rotary, with sinks and shifted spans, ", std::string(key == SearchKey::key ? "key" : "pooled"));
    body(*odd_model(converted_config(key)));
  }
  for (const ModelConfig& config : {odd_llama_config(kDense), odd_llama_config(kSpans), odd_granite_config(kSpans)}) {
    INFO("two blocks a layer: ", config.pattern());
    body(*odd_model(config));
  }
}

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

Parameter& parameter_of(Model& model, const std::string& name) {
  for (Parameter* parameter : model.parameters()) {
    if (parameter->name == name) return *parameter;
  }
  throw Error("the model has no {}", name);
}

Gradients take_gradients(Model& model) {
  Gradients gradients;
  for (const Parameter* parameter : model.parameters()) {
    if (parameter->frozen) continue;
    gradients[parameter->name] = parameter->variable.gradient->sum().download();
    kernels::clear(parameter->variable.gradient->sum());
  }
  return gradients;
}

Floats logits_in_pieces(const Model& model, std::span<const Index> tokens, std::span<const Index> pieces) {
  InferenceState state = model.start_sequence(10);
  Floats logits;
  for (size_t i = 0; state.length < std::ssize(tokens); ++i) {
    const Index count = std::min(pieces[i % pieces.size()], std::ssize(tokens) - state.length);
    const Floats part = model.extend(state, tokens.subspan(state.length, count), count);
    logits.insert(logits.end(), part.begin(), part.end());
  }
  return logits;
}

std::string refusal(const std::function<void()>& action) {
  try {
    action();
  } catch (const InputError& error) {
    return error.what();
  }
  return "accepted";
}

void check_close(const Gradients& got, const Gradients& wanted, double tolerance) {
  for (const auto& gradient : wanted) {
    CAPTURE(gradient.first);
    CHECK(relative_error(got.at(gradient.first), gradient.second) < tolerance);
  }
}

void check_slopes(Model& model, const Batch& batch, const StepOptions& options, std::string_view pattern) {
  const auto loads = model.forward_backward(batch, options).experts.loads;
  for (const auto& named : take_gradients(model)) {
    if (!name_matches(pattern, named.first)) continue;
    CAPTURE(named.first);
    const Floats& gradient = named.second;
    REQUIRE_FALSE(is_zero(gradient));
    const double norm = std::sqrt(std::inner_product(gradient.begin(), gradient.end(), gradient.begin(), 0.0));
    const Parameter& parameter = parameter_of(model, named.first);
    const Floats weights = parameter.master.download();
    const auto loss_at = [&](double distance) {
      Floats moved = weights;
      for (size_t i = 0; i < moved.size(); ++i) moved[i] += static_cast<float>(distance * gradient[i] / norm);
      parameter.load(moved);
      const StepResult result = model.forward_backward(batch, options);
      if (result.experts.loads != loads) return std::nan("");
      return options.loss_scale * result.loss + options.router_scale * result.routing.loss +
             options.balance_scale * result.experts.balance_loss;
    };
    // The loss jumps where a token goes to another expert: a step that gets there is too long.
    double slope = std::nan("");
    for (double step = 0.01; std::isnan(slope) && step > 1e-4; step /= 2)
      slope = (loss_at(step) - loss_at(-step)) / (2 * step);
    parameter.load(weights);
    CHECK(std::abs(slope - norm) < 0.01 * norm + 2e-4);
  }
}

}  // namespace spantrain::testing
