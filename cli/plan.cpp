#include "cli/commands.h"
#include "core/text.h"
#include "core/units.h"
#include "distributed/ranks.h"
#include "inference/devices.h"
#include "inference/open_model.h"
#include "trainer/run/inputs.h"
#include "trainer/run/load_recipe.h"
#include "trainer/step/estimate.h"

namespace spantrain {
namespace {

struct PlanOptions {
  std::string recipe;
  Index ranks = 1;
  std::optional<Index> memory;  // bytes a rank
  bool json = false;
  EngineOptions engine;
};

constexpr Index kMostRanks = 65536;

Plan plan_for(const Recipe& recipe, Index budget, int ranks) {
  if (!recipe.model_json.empty() && !recipe.model_from.empty())
    tell(fmt::format("warning: {}. This plan rests on the sizes in the recipe.", explain_absent_model(recipe)));
  const StoredModel start = with_tokenizer(recipe, outline_of_model(recipe));
  std::vector<std::shared_ptr<const SampleSource>> sources(recipe.stages.size());
  if (!start.extras.tokenizer.empty()) {
    const Inputs inputs = open_inputs(recipe, start, 0);
    for (const std::string& note : inputs.row_notes) tell(note);
    sources = inputs.sources;
  } else if (recipe.model_json.empty()) {
    tell("warning: the model has no tokenizer, so the data was not checked; training needs the key 'tokenizer'");
  } else {
    tell("warning: without the model's tokenizer, the data was not checked");
  }
  for (const std::string& warning : recipe_warnings(recipe, start.config)) tell(warning);
  return make_plan(recipe, start.config, sources, budget, ranks);
}

std::string json_by_purpose(const MemoryUse& memory) {
  const auto& [weights, gradients, optimizer, activations, cache, scratch] = memory.at_peak;
  return fmt::format(
      R"({{"weights": {}, "gradients": {}, "optimizer": {}, "activations": {}, "cache": {}, "scratch": {}}})", weights,
      gradients, optimizer, activations, cache, scratch);
}

void print_json(const Plan& plan) {
  std::vector<std::string> stages;
  for (Index number = 0; number < std::ssize(plan.stages); ++number) {
    const StagePlan& stage = plan.stages[number];
    stages.push_back(fmt::format(
        R"({{"tokens": {:.0f}, "flops": {:.0f}, "peak_bytes": {}, "at_peak": {}, "recompute": {}, "fits": {}}})",
        stage.tokens, stage.flops, stage.memory.peak, json_by_purpose(stage.memory), stage.recompute,
        plan.fits(number)));
  }
  fmt::print(
      "{{\"parameters\": {}, \"trained_parameters\": {}, \"memory_bytes\": {}, \"ranks\": {}, \"sharding\": \"{}\", "
      "\"stages\": [{}]}}\n",
      plan.parameters, plan.trained_parameters, plan.budget, plan.ranks, name_of(plan.sharding), join(stages, ", "));
}

void print_table(const Recipe& recipe, const Plan& plan) {
  constexpr std::string_view kRow = "{:<24} {:>7} {:>6} {:>7} {:>8} {:>8} {:>11}{}\n";
  const std::string spread =
      plan.ranks == 1 ? "" : fmt::format(" on each of {} ranks, sharding: {}", plan.ranks, name_of(plan.sharding));
  fmt::print("{} parameters, {} trained, {} of memory{}\n\n", plan.parameters, plan.trained_parameters,
             format_bytes(plan.budget), spread);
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

void run_plan(const PlanOptions& options) {
  require(options.ranks <= kMostRanks, "--ranks: {} is more than the limit of {}", options.ranks, kMostRanks);
  const auto ranks = static_cast<int>(options.ranks);
  const Device device = open_device_to_rehearse(options.engine.device);
  const Recipe recipe = load_recipe(options.recipe, options.engine.sets);
  const Plan plan = plan_for(recipe, options.memory ? *options.memory : memory_budget(device, ranks), ranks);
  if (options.json) {
    print_json(plan);
  } else {
    print_table(recipe, plan);
  }
  if (const auto warning = idle_ranks(recipe, plan)) tell(*warning);
  for (Index stage = 0; stage < std::ssize(plan.stages); ++stage) {
    if (!plan.fits(stage)) tell("warning: " + explain_misfit(recipe, plan, stage));
  }
}

}  // namespace

void add_plan(Program& program) {
  const auto options = std::make_shared<PlanOptions>();
  Command command(program, "plan", "Check a recipe, and print each stage's tokens, FLOPs and memory",
                  "demo --memory 4G");
  command.path("RECIPE", "", kRecipeHelp, options->recipe).required();
  command.value("--ranks", "N", "Ranks to plan for (default: 1)", options->ranks, parse_positive);
  command.value("--memory", "SIZE", "Memory a rank, as in 80G (default: its share of this machine's)", options->memory,
                parse_bytes);
  command.json(options->json);
  command.engine(options->engine);
  command.runs([options] { run_plan(*options); });
}

}  // namespace spantrain
