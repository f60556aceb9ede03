// `bench step`: times a training step of the recipe's last stage, optimizer update included, on one sequence of
// --length tokens per rank.
#include <algorithm>
#include <cmath>

#include "cli/bench.h"
#include "core/stopwatch.h"
#include "distributed/ranks.h"
#include "trainer/run/inputs.h"
#include "trainer/run/load_recipe.h"
#include "trainer/step/estimate.h"
#include "trainer/step/time_profile.h"
#include "trainer/step/trainer.h"

namespace spantrain::inline cli {

void bench_step(const BenchOptions& options, Device device) {
  Recipe recipe = load_recipe(options.recipe.empty() ? "demo" : options.recipe, options.engine.sets);
  Stage stage = last_stage(recipe);
  stage.length = stage.min_length = options.length;
  stage.batch = ceil_div(world().size, stage.context_parallel.value_or(1));
  stage.micro_batch = 1;
  stage.data.validation.clear();
  recipe.stages = {stage};
  recipe.eval.reset();
  const Inputs inputs = open_inputs(recipe);
  Plan plan = make_plan(recipe, inputs.start.config, inputs.sources, memory_budget(device), world().size);
  if (!plan.fits(0)) throw InputError("{}", explain_misfit(recipe, plan, 0));

  agree_among_ranks(plan);
  Trainer trainer(recipe, inputs.start, device, plan.sharding);
  trainer.enter_stage(0, plan.stages[0].recompute, plan.stages[0].split);
  const StepData data = StepQueue(*inputs.sources[0], recipe, 0, {}, plan.stages[0].split.context_parallel).next();
  Index tokens = 0;
  double best = INFINITY;
  wait_for(device);
  for (Index repeat = 0; repeat < options.repeats; ++repeat) {
    const Stopwatch clock;
    tokens = trainer.step(data).value().tokens;
    best = std::min(best, clock.seconds());
  }
  const Index peak = memory_use(device).peak;
  TimeProfile profile;
  for (; options.profile && profile.steps < options.repeats; ++profile.steps) {
    const ProfileListener listener(profile.kernels);
    const Stopwatch clock;
    trainer.step(data);
    profile.step_seconds += clock.seconds();
  }
  if (!is_first_rank()) return;
  const double rate = static_cast<double>(tokens) / best;
  if (options.json) {
    fmt::print(R"({{"step_s": {:.6g}, "tokens_per_s": {:.6g}, "peak_bytes": {}, "tokens": {}, "loss_rows": {}}})"
               "\n",
               best, rate, peak, tokens, data.supervised_tokens);
  } else {
    fmt::print("step of {} tokens on {}: {:.4g} s, {:.0f} tokens/s, {}\n", tokens, describe(device), best, rate,
               format_bytes(peak));
  }
  if (options.profile) fmt::print("{}", profile_table(profile, measure_ceilings(device, recipe.tuning.precision)));
}

}  // namespace spantrain::inline cli
