#include "trainer/training/estimate.h"

#include <algorithm>

#include "core/text.h"
#include "trainer/training/flops.h"
#include "trainer/training/trainer.h"

namespace spantrain {
namespace {

// The longest among a few samples.
Index answer_tokens(const SampleSource* source, const Stage& stage) {
  constexpr Index kTypical = 10;
  constexpr Index kSamples = 8;
  if (source == nullptr) return std::min(kTypical, stage.length - 1);
  Index longest = 1;
  for (Index number = 0; number < kSamples; ++number) {
    longest = std::max(longest, std::ssize(source->sample(number, stage.min_length).supervised));
  }
  return longest;
}

Batch largest_batch(const Stage& stage, Index answer) {
  TrainingSample sample{std::vector<Index>(stage.length), {}};
  for (Index position = stage.length - answer; position < stage.length; ++position)
    sample.supervised.push_back({position, {0, 1}});
  Batch batch;
  for (Index number = 0; number < stage.micro_batch; ++number) append_sample(batch, sample);
  return batch;
}

MemoryUse rehearse(Model& model, const Batch& batch, const StepOptions& options) {
  reset_peak_memory(Device::rehearsal);
  model.forward_backward(batch, options);
  return memory_use(Device::rehearsal);
}

StagePlan plan_stage(Model& model, const Recipe& recipe, const Stage& stage, Index answer, Index budget) {
  model.set_attention(stage.attention.settings, recipe.seed);
  const Batch batch = largest_batch(stage, answer);
  StagePlan plan;
  plan.tokens = tokens_per_step(stage) * static_cast<double>(stage.steps);
  plan.flops = sequence_flops(model, (stage.min_length + stage.length) / 2, answer, recipe.skip_unread_rows) *
               static_cast<double>(stage.batch) * static_cast<double>(stage.steps);
  plan.recompute = recipe.recompute == Recompute::on;
  plan.memory = rehearse(model, batch, step_options(recipe, stage, plan.recompute));
  if (recipe.recompute == Recompute::automatic && plan.memory.peak > budget) {
    const MemoryUse lighter = rehearse(model, batch, step_options(recipe, stage, true));
    plan.recompute = lighter.peak < plan.memory.peak;
    if (plan.recompute) plan.memory = lighter;
  }
  return plan;
}

}  // namespace

// The rest is for the kernels' scratch, which a rehearsal does not see, the pool's idle blocks, and the program.
Index memory_budget(Device device) { return memory_capacity(device) / 100 * 85; }

Plan make_plan(const Recipe& recipe, const ModelConfig& config,
               std::span<const std::shared_ptr<const SampleSource>> sources, Index budget) {
  Model model(config, Device::rehearsal);
  const Optimizer optimizer(model);
  Plan plan;
  plan.budget = budget;
  for (std::size_t number = 0; number < recipe.stages.size(); ++number) {
    const Stage& stage = recipe.stages[number];
    const Index answer = answer_tokens(sources[number].get(), stage);
    plan.stages.push_back(stage.steps > 0 ? plan_stage(model, recipe, stage, answer, budget) : StagePlan());
  }
  for (const Parameter* parameter : model.parameters()) plan.parameters += element_count(parameter->shape);
  return plan;
}

std::string explain_misfit(const Recipe& recipe, const Plan& plan, Index stage) {
  const MemoryUse& memory = plan.stages[stage].memory;
  Index fixed = 0;
  for (const Purpose purpose : {Purpose::weights, Purpose::gradients, Purpose::optimizer}) {
    fixed += memory.at_peak[static_cast<std::size_t>(purpose)];
  }
  std::vector<std::string> cures;
  if (fixed < plan.budget) {
    if (recipe.recompute == Recompute::off) cures.emplace_back("recompute: auto");
    if (!recipe.skip_unread_rows) cures.emplace_back("skip_unread_rows: true");
    if (recipe.stages[stage].micro_batch > 1) cures.push_back(fmt::format("a smaller stages.{}.micro_batch", stage));
    cures.push_back(fmt::format("a shorter stages.{}.length", stage));
  }
  cures.emplace_back("a smaller model");
  return fmt::format("{} does not fit in memory: it needs {} ({}), of {} available. Try {}.",
                     stage_label(recipe, stage), format_bytes(memory.peak), describe_peak(memory),
                     format_bytes(plan.budget), join(cures, ", or "));
}

}  // namespace spantrain
