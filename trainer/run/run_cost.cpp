#include "trainer/run/run_cost.h"

#include <algorithm>

#include "checkpoints/hub/name.h"

namespace spantrain::inline run {
namespace {

// The sequences of the rank that has the most.
Index most_sequences(const Stage& stage, const SequenceSplit& split, const Plan& plan) {
  return ceil_div(stage.batch, plan.ranks / split.context_parallel);
}

// Of a sequence of full length.
Index chunk_count(const Stage& stage, const SequenceSplit& split) {
  return split.chunk > 0 ? ceil_div(stage.length, split.chunk * split.context_parallel) : 1;
}

// That rank's share of a step's work.
double busiest_share(const Stage& stage, const SequenceSplit& split, const Plan& plan) {
  return static_cast<double>(most_sequences(stage, split, plan)) /
         static_cast<double>(stage.batch * split.context_parallel);
}

// An all-gather or a reduce-scatter sends all of a buffer but the rank's own part, and an all-reduce is one of each.
double step_traffic(const Recipe& recipe, const Stage& stage, const SequenceSplit& split, const Plan& plan) {
  const auto weight = static_cast<double>(size_of(recipe.tuning.precision));
  const auto trained = static_cast<double>(plan.trained_parameters);
  const double gradients = trained * sizeof(float);
  const double others = 1 - 1.0 / plan.ranks;
  if (plan.sharding == Sharding::none) return others * 2 * gradients;
  if (plan.sharding == Sharding::optimizer) return others * (gradients + trained * weight);
  const Index sequences = most_sequences(stage, split, plan);
  const Index chunks = chunk_count(stage, split);
  Index together =
      split.chunk > 0 ? std::clamp<Index>(split.chunk / stage.length, 1, stage.micro_batch) : stage.micro_batch;
  if (split.context_parallel > 1) together = 1;
  const auto passes = static_cast<double>(ceil_div(sequences, together) * chunks);
  const auto forward_passes = static_cast<double>(sequences * (chunks - 1));
  const double weights = static_cast<double>(plan.parameters) * weight;
  return others * (passes * (2 * weights + gradients) + forward_passes * weights);
}

}  // namespace

DiskUse disk_use(const Recipe& recipe, const Plan& plan, DType exported) {
  constexpr Index kValue = sizeof(float);
  const Index frozen = recipe.tuning.lora.rank > 0 ? plan.parameters : plan.parameters - plan.trained_parameters;
  const bool has_base = !recipe.model_from.empty();
  std::error_code absent;
  const bool is_own_base =
      is_hub_name(recipe.model_from) || (std::filesystem::exists(recipe.model_from / "config.json", absent) &&
                                         !std::filesystem::exists(recipe.model_from / ".." / "metrics.jsonl", absent));
  const bool has_best = recipe.eval || recipe.checkpoint.best == BestBy::validation_loss;
  // A trained weight has two moments beside it.
  return {.checkpoint = kValue * (3 * plan.trained_parameters + (has_base ? 0 : frozen)),
          .checkpoints = recipe.checkpoint.keep + (has_best ? 2 : 1),
          .exported = size_of(exported) * plan.parameters,
          .base = has_base && !is_own_base ? kValue * frozen : 0};
}

double least_seconds(const Recipe& recipe, const Plan& plan, double flops_per_second) {
  double seconds = 0;
  for (std::size_t number = 0; number < plan.stages.size(); ++number)
    seconds += busiest_share(recipe.stages[number], plan.stages[number].split, plan) * plan.stages[number].flops /
               flops_per_second;
  return seconds;
}

RunCost estimate_cost(const Recipe& recipe, const Plan& plan, const DiskUse& disk, const Rates& rates) {
  RunCost cost;
  Index steps = 0;
  for (std::size_t number = 0; number < plan.stages.size(); ++number) {
    const Stage& stage = recipe.stages[number];
    StageCost& stage_cost = cost.stages.emplace_back();
    if (stage.steps == 0) continue;
    const SequenceSplit& split = plan.stages[number].split;
    const double share = busiest_share(stage, split, plan);
    // Forward and backward count as three forward passes. Activation checkpointing adds one, and so do all chunks but
    // the last.
    const double repeated =
        (plan.stages[number].recompute ? 1 : 0) + 1 - 1 / static_cast<double>(chunk_count(stage, split));
    const double flops = share * plan.stages[number].flops * (3 + repeated) / 3;
    stage_cost.step_traffic = step_traffic(recipe, stage, split, plan);
    stage_cost.idle_share = std::max(0.0, 1 - 1 / (share * plan.ranks));
    stage_cost.seconds =
        flops / rates.flops + static_cast<double>(stage.steps) * stage_cost.step_traffic / rates.network;
    cost.seconds += stage_cost.seconds;
    steps += stage.steps;
  }
  cost.save_seconds = static_cast<double>(disk.checkpoint) / rates.disk;
  const Index saves = recipe.checkpoint.every > 0 ? ceil_div(steps, recipe.checkpoint.every) : 1;
  cost.seconds += static_cast<double>(saves) * cost.save_seconds;
  return cost;
}

}  // namespace spantrain::inline run
