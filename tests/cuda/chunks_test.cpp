// Chunks, offloaded state and shared sequences on emulated GPUs.
#include <doctest/doctest.h>

#include "layers/model.h"
#include "tests/cuda/gpu_project.h"
#include "tests/support/closeness.h"
#include "tests/support/launcher.h"

namespace spantrain::testing {
namespace {

ModelConfig chunked_config(const char* pattern, SearchKey key) {
  AttentionSettings settings{AttentionKind::superlinear, {.window = 3, .backward_factor = 2, .sinks = 1}};
  settings.search_key = key;
  settings.pooled = {.width = 5, .layer = 0, .query_window = 3};
  return {.layers = layers_of_pattern(pattern),
          .vocab_size = 20,
          .hidden_size = 8,
          .intermediate_size = 8,
          .mamba = {.heads = 2, .head_dim = 4, .state_size = 4, .groups = 1},
          .attention = {.heads = 1, .kv_heads = 1, .head_dim = 8, .settings = settings},
          .moe = {.experts = 4, .top_k = 2, .intermediate_size = 4, .shared_intermediate_size = 4},
          .init_scheme = InitScheme::fan_in,
          .initializer_range = 0.5};
}

// The losses, and then every gradient.
std::vector<float> step_on(Device device, const ModelConfig& config, const StepOptions& options, Index length = 29) {
  Model model(config, device);
  model.initialise(5);
  model.allocate_gradients();
  Batch batch{{}, {0, length}, {length - 3, length - 2}, {4, 9}, {{2, 4}, {2, 4}}};
  for (Index position = 0; position < length; ++position) batch.tokens.push_back(position * position % 19);
  const StepResult result = model.forward_backward(batch, options);
  std::vector<float> all;
  for (const double loss : {result.loss, result.routing.loss, result.experts.balance_loss})
    all.push_back(static_cast<float>(loss));
  for (const Parameter* parameter : model.parameters()) {
    if (parameter->frozen) continue;
    const std::vector<float> gradient = parameter->variable.gradient->sum().download();
    all.insert(all.end(), gradient.begin(), gradient.end());
  }
  return all;
}

TEST_CASE("a GPU's chunks follow the CPU's one pass, and offloading their state changes no bit") {
  const Device gpu = choose_device("cuda");
  const std::pair<ModelConfig, StepOptions> cases[] = {
      {chunked_config("*ME*", SearchKey::key),
       {.recompute = true, .router_loss = RouterLoss::needle, .balance_scale = 1}},
      {chunked_config("*M*", SearchKey::pooled), {.router_loss = RouterLoss::distill}},
      {chunked_config("**", SearchKey::pooled), {.router_loss = RouterLoss::needle, .router_only = true}}};
  for (auto [config, options] : cases) {
    const std::string pattern = config.pattern();
    INFO(pattern);
    const std::vector<float> wanted = step_on(Device::cpu, config, options);
    options.split.chunk = 11;
    const std::vector<float> chunked = step_on(gpu, config, options);
    CHECK(relative_error(chunked, wanted) < 1e-5);
    options.split.offload = true;
    CHECK(step_on(gpu, config, options) == chunked);
  }
}

TEST_CASE("with offload, a GPU holds the states of three layers") {
  choose_device("cuda");
  const auto state_at_peak = [](bool offload) {
    reset_peak_memory(Device::meta);
    step_on(Device::meta, chunked_config("************", SearchKey::key), {.split = {64, 1, offload}}, 100'000);
    return static_cast<double>(memory_use(Device::meta).at_peak[static_cast<int>(Purpose::cache)]);
  };
  CHECK(state_at_peak(true) / state_at_peak(false) == doctest::Approx(3.0 / 12).epsilon(0.01));
}

TEST_CASE("GPUs that share a sequence follow one CPU") {
  if (!can_launch_ranks()) return;
  const GpuProject project;
  const std::string train =
      "train recipe.yaml --resume --threads 1 --set model.mamba_head_dim=8 --set model.ssm_state_size=8 "
      "--set model.head_dim=8 --set 'stages=[{length: 320, steps: 2}]' --set model.hybrid_override_pattern='\"M*E\"' ";
  REQUIRE(project.attempt(train + "--out cpu --device cpu").status == 0);
  for (const char* flags : {"--stop-after 1", "--set sharding=full --set chunk=90 --set offload=true"}) {
    const Ended ended = project.attempt(train + "--out gpus --set context_parallel=2 " + flags, project.launcher(2));
    REQUIRE_MESSAGE(ended.status == 0, ended.errors);
    CHECK(ended.says("context_parallel: 2"));
  }
  project.check_follows_cpu("gpus", 1e-4);
}

}  // namespace
}  // namespace spantrain::testing
