#include "trainer/run/run_cost.h"

#include <algorithm>

#include "checkpoints/hub/name.h"

namespace spantrain::inline run {

DiskUse disk_use(const Recipe& recipe, const Plan& plan) {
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
          .exported = kValue * plan.parameters,
          .base = has_base && !is_own_base ? kValue * frozen : 0};
}

double least_seconds(const Recipe& recipe, const Plan& plan, double flops_per_second) {
  double seconds = 0;
  for (std::size_t number = 0; number < plan.stages.size(); ++number) {
    const Index batch = recipe.stages[number].batch;
    const double share = static_cast<double>(ceil_div(batch, plan.ranks)) / static_cast<double>(batch);
    seconds += share * plan.stages[number].flops / flops_per_second;
  }
  return seconds;
}

}  // namespace spantrain::inline run
