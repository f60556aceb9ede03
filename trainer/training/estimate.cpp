#include "trainer/training/estimate.h"

#include <algorithm>
#include <cmath>

#include "core/text.h"
#include "trainer/training/flops.h"
#include "trainer/training/trainer.h"

namespace spantrain {
namespace {

// What a stage's samples are like.
struct SampleShape {
  Index longest = 0;
  Index most_supervised = 0;  // tokens, of a sample that long
  Index supervised = 0;       // of a typical one
};

Index mean_length(const Stage& stage) { return (stage.min_length + stage.length) / 2; }

// An answer's length does not depend on the haystack's.
SampleShape shape_of_tasks(const SampleSource* source, const Stage& stage) {
  constexpr Index kTypical = 10;
  constexpr Index kSamples = 8;
  Index answer = source == nullptr ? std::min(kTypical, stage.length - 1) : 1;
  for (Index number = 0; number < kSamples && source != nullptr; ++number) {
    answer = std::max(answer, std::ssize(source->sample(number, stage.min_length).supervised));
  }
  return {stage.length, answer, answer};
}

// A file's rows may have loss on any share of their tokens, up to all but the first.
SampleShape shape_of_rows(const SampleSource* source, const Stage& stage) {
  if (source == nullptr) return {stage.length, stage.length - 1, mean_length(stage) - 1};
  Index longest = stage.data.tasks.empty() ? 0 : stage.length;
  for (const RowCounts& counts : source->row_counts()) longest = std::clamp(counts.longest, longest, stage.length);

  constexpr Index kSampledTokens = Index{2} << 20;
  Index most = 1;
  double supervised = 0;
  double tokens = 0;
  for (Index number = std::clamp<Index>(kSampledTokens / stage.length, 8, 256) - 1; number >= 0; --number) {
    const TrainingSample sample = source->sample(number, stage.min_length);
    most = std::max(most, ceil_div(std::ssize(sample.supervised) * (longest - 1), std::ssize(sample.tokens) - 1));
    supervised += static_cast<double>(sample.supervised.size());
    tokens += static_cast<double>(sample.tokens.size());
  }
  return {longest, most, std::lround(supervised / tokens * static_cast<double>(mean_length(stage)))};
}

Batch largest_batch(const Stage& stage, const SampleShape& shape) {
  TrainingSample sample{std::vector<Index>(shape.longest), {}};
  for (Index position = shape.longest - shape.most_supervised; position < shape.longest; ++position)
    sample.supervised.push_back({position, {0, 1}});
  Batch batch;
  for (Index number = 0; number < stage.micro_batch; ++number) append_sample(batch, sample);
  return batch;
}

template <class Counts>
Index count_parameters(Model& model, Counts counts) {
  Index count = 0;
  for (const Parameter* parameter : model.parameters()) count += counts(*parameter) ? parameter->size() : 0;
  return count;
}

MemoryUse rehearse(Model& model, const Batch& batch, const StepOptions& options) {
  reset_peak_memory(Device::rehearsal);
  model.forward_backward(batch, options);
  return memory_use(Device::rehearsal);
}

StagePlan plan_stage(Model& model, const Recipe& recipe, const Stage& stage, const SampleSource* source, Index budget) {
  const SampleShape shape = stage.data.files.empty() ? shape_of_tasks(source, stage) : shape_of_rows(source, stage);
  const Batch batch = largest_batch(stage, shape);
  StagePlan plan;
  plan.tokens = tokens_per_step(stage) * static_cast<double>(stage.steps);
  plan.flops = sequence_flops(model, mean_length(stage), shape.supervised, recipe.skip_unread_rows) *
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
  Model model(config, Device::rehearsal, recipe.tuning);
  const Optimizer optimizer(model);
  Plan plan;
  plan.budget = budget;
  plan.stages.resize(recipe.stages.size());
  for (Index number = 0; number < std::ssize(recipe.stages); ++number) {
    const Stage& stage = recipe.stages[number];
    if (stage.steps == 0) continue;
    model.set_attention(stage.attention.settings, recipe.seed);
    const Index trained = count_parameters(model, [](const Parameter& p) { return p.trained; });
    require(trained > 0, "{} has nothing to train: 'freeze' covers every parameter that it uses",
            stage_label(recipe, number));
    plan.trained_parameters = std::max(plan.trained_parameters, trained);
    plan.stages[number] = plan_stage(model, recipe, stage, sources[number].get(), budget);
  }
  plan.parameters =
      count_parameters(model, [](const Parameter& p) { return p.role != Role::adapter && p.role != Role::buffer; });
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
  if (recipe.tuning.precision == DType::fp32) cures.emplace_back("precision: bf16");
  if (recipe.tuning.lora.rank == 0 && !recipe.model_from.empty()) cures.emplace_back("lora");
  cures.emplace_back("a smaller model");
  return fmt::format("{} does not fit in memory: it needs {} ({}), of {} available. Try {}.",
                     stage_label(recipe, stage), format_bytes(memory.peak), describe_peak(memory),
                     format_bytes(plan.budget), join(cures, ", or "));
}

}  // namespace spantrain
