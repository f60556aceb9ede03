#include "checkpoints/hugging_face.h"
#include "core/text.h"
#include "trainer/commands/commands.h"
#include "trainer/open_model.h"
#include "trainer/training/estimate.h"
#include "trainer/training/inputs.h"
#include "trainer/training/progress.h"
#include "trainer/units.h"

namespace spantrain {
namespace {

// A Hugging Face folder needs neither weights nor a tokenizer to be planned for.
Plan plan_for(const Recipe& recipe, Index budget) {
  StoredModel start;
  start.config = recipe.model;
  if (!recipe.model_from.empty()) {
    const std::optional<Checkpoint> checkpoint = find_checkpoint(recipe.model_from);
    start = checkpoint ? checkpoint->model : read_hugging_face_config(recipe.model_from);
  }
  start = with_tokenizer(recipe, std::move(start));
  if (!start.extras.tokenizer.empty())
    return make_plan(recipe, start.config, open_inputs(recipe, start, 0).sources, budget);
  tell("warning: the model has no tokenizer, so the data was not checked; training needs the key 'tokenizer'");
  return make_plan(recipe, start.config, std::vector<std::shared_ptr<const SampleSource>>(recipe.stages.size()),
                   budget);
}

void print_json(const Plan& plan) {
  std::vector<std::string> stages;
  for (Index number = 0; number < std::ssize(plan.stages); ++number) {
    const StagePlan& stage = plan.stages[number];
    stages.push_back(
        fmt::format(R"({{"tokens": {:.0f}, "flops": {:.0f}, "peak_bytes": {}, "recompute": {}, "fits": {}}})",
                    stage.tokens, stage.flops, stage.memory.peak, stage.recompute, plan.fits(number)));
  }
  fmt::print("{{\"parameters\": {}, \"memory_bytes\": {}, \"stages\": [{}]}}\n", plan.parameters, plan.budget,
             join(stages, ", "));
}

void print_table(const Recipe& recipe, const Plan& plan) {
  constexpr std::string_view kRow = "{:<24} {:>7} {:>6} {:>7} {:>8} {:>8} {:>11}{}\n";
  fmt::print("{} parameters, {} of memory\n\n", plan.parameters, format_bytes(plan.budget));
  fmt::print(kRow, "", "length", "batch", "steps", "tokens", "FLOPs", "peak", "");
  StagePlan total;
  Index steps = 0;
  for (Index number = 0; number < std::ssize(plan.stages); ++number) {
    const Stage& settings = recipe.stages[number];
    const StagePlan& stage = plan.stages[number];
    const std::string remarks =
        std::string(stage.recompute ? "  recompute" : "") + (plan.fits(number) ? "" : "  does not fit");
    fmt::print(kRow, stage_label(recipe, number), format_length(settings.length), settings.batch, settings.steps,
               format_count(stage.tokens), format_count(stage.flops), format_bytes(stage.memory.peak), remarks);
    steps += settings.steps;
    total.tokens += stage.tokens;
    total.flops += stage.flops;
    if (stage.memory.peak > total.memory.peak) total.memory = stage.memory;
  }
  fmt::print(kRow, "all", "", "", steps, format_count(total.tokens), format_count(total.flops),
             format_bytes(total.memory.peak), "");
  fmt::print("\nAt the peak: {}\n", describe_peak(total.memory));
}

}  // namespace

void run_plan(const PlanOptions& options) {
  require(options.ranks == 1, "--ranks {}: this version runs on one rank only", options.ranks);
  const Device device = choose_device(options.engine.device);
  const Recipe recipe = load_recipe(options.recipe, options.engine.sets);
  const Plan plan = plan_for(recipe, options.memory.value_or(memory_budget(device)));
  for (const std::string& warning : recipe_warnings(recipe)) tell(warning);
  if (options.json) {
    print_json(plan);
  } else {
    print_table(recipe, plan);
  }
  for (Index stage = 0; stage < std::ssize(plan.stages); ++stage) {
    if (!plan.fits(stage)) tell("warning: " + explain_misfit(recipe, plan, stage));
  }
}

}  // namespace spantrain
