// What a whole step asks of a GPU: waits, memory, and launches within its limits.
#include <doctest/doctest.h>

#include <cstring>

#include "tests/cuda/emulator/controls.h"
#include "tests/cuda/gpu_project.h"
#include "trainer/run/inputs.h"
#include "trainer/run/load_recipe.h"
#include "trainer/step/estimate.h"
#include "trainer/step/trainer.h"

namespace spantrain::testing {
namespace {

struct StepCost {
  Index waits;
  Index waits_before_saving;
  Index peak;
  Index planned_peak;
};

StepCost cost_of_step(const std::vector<std::string>& sets) {
  const GpuProject project;
  const Recipe recipe = load_recipe(project / "recipe.yaml", sets);
  const Inputs inputs = open_inputs(recipe);
  const Device gpu = choose_device("cuda");
  const Plan plan = make_plan(recipe, inputs.start.config, inputs.sources, memory_budget(gpu));
  const Index held_before = memory_use(gpu).current;
  Trainer trainer(recipe, inputs.start, gpu);
  trainer.enter_stage(0, plan.stages[0].recompute);

  // The plan is for a sample of full length.
  StepData data = make_step_data(*inputs.sources[0], recipe.stages[0], recipe.seed, 0);
  Batch& batch = data.micro_batches.at(0);
  batch.tokens.resize(batch.starts.back() = recipe.stages[0].length);

  reset_peak_memory(gpu);
  wait_for(gpu);
  emulator::counts() = {};
  trainer.step(data);
  const Index waits = emulator::counts().host_waits;
  trainer.ensure_finite();
  return {waits, emulator::counts().host_waits - waits, memory_use(gpu).peak - held_before, plan.stages[0].memory.peak};
}

TEST_CASE("a step waits only for its metrics and the experts' loads, and takes the memory that was planned") {
  // The loss, the gradient norm and the step's time; the router's loss and hits; the loads and the balance loss.
  constexpr Index kWaits = 3 + 2 + 2;
  for (const std::string set : {"precision=fp32", "precision=bf16"}) {
    INFO(set);
    const StepCost cost = cost_of_step({set});
    CHECK(cost.waits == kWaits);
    CHECK(cost.waits_before_saving == 1);
    CHECK(static_cast<double>(cost.peak) == doctest::Approx(static_cast<double>(cost.planned_peak)).epsilon(0.01));
  }
}

// Nano's layers, at their widths: attention once with a query in every row, and once with few.
class DryNano {
 public:
  static constexpr Index kLength = Index{1} << 20;

  explicit DryNano(const Tuning& tuning) : model_(config(), choose_device("cuda"), tuning) {}

  void step(RouterLoss router_loss) {
    TrainingSample sample{std::vector<Index>(kLength), {}};
    for (Index position = kLength - 3000; position < kLength; ++position)
      sample.supervised.push_back({position, {0, 9}});
    Batch batch;
    append_sample(batch, sample);
    Optimizer optimizer(model_);
    routed_tokens_ = kLength;
    model_.forward_backward(batch, {.router_loss = router_loss, .balance_scale = 1});
    optimizer.update({}, 1e-3, optimizer.gradient_norm());
  }

  void prefill_and_decode() {
    InferenceState state = model_.start_sequence(kLength + 1);
    for (const Index count : {kLength - 8192, Index{8192}, Index{1}}) {
      routed_tokens_ = count;
      model_.extend(state, std::vector<Index>(count), 1);
    }
  }

 private:
  static ModelConfig config() {
    ModelConfig config;
    config.layers = layers_of_pattern("*ME*");
    config.hidden_size = 2688;
    config.mamba.heads = 64;
    config.attention = {.kv_heads = 2, .settings = {AttentionKind::superlinear, {}}};
    config.moe = {.experts = 128, .top_k = 6, .intermediate_size = 1856, .shared_intermediate_size = 3712};
    return config;
  }

  // Nothing is computed, so the experts' loads are dealt out here.
  void fill_download(std::span<std::byte> bytes) const {
    const MoeConfig& moe = model_.config().moe;
    std::vector<Index> loads(moe.experts);
    if (bytes.size() != loads.size() * sizeof(Index)) return;
    for (Index expert = 0; expert < moe.experts; ++expert)
      loads[expert] = (routed_tokens_ * moe.top_k + expert) / moe.experts;
    std::memcpy(bytes.data(), loads.data(), bytes.size());
  }

  emulator::DryRun dry_{[this](std::span<std::byte> bytes) { fill_download(bytes); }};
  Model model_;
  Index routed_tokens_ = 0;
};

TEST_CASE("launches keep within a GPU's limits at Nano's widths and a million tokens") {
  for (const DType precision : {DType::fp32, DType::bf16}) {
    INFO(std::string(name_of(precision)));
    Tuning tuning;
    tuning.precision = precision;
    if (precision == DType::bf16) tuning.lora.rank = 16;
    DryNano nano(tuning);
    emulator::counts() = {};
    CHECK_NOTHROW(nano.step(precision == DType::bf16 ? RouterLoss::distill : RouterLoss::needle));
    CHECK(emulator::counts().launches > 100);
    CHECK_NOTHROW(nano.prefill_and_decode());
  }
}

}  // namespace
}  // namespace spantrain::testing
