#include <algorithm>
#include <nlohmann/json.hpp>

#include "checkpoints/json_object.h"
#include "checkpoints/source_files.h"
#include "cli/commands.h"
#include "core/text.h"
#include "core/units.h"
#include "distributed/ranks.h"
#include "inference/devices.h"
#include "trainer/run/idle_settings.h"
#include "trainer/run/inputs.h"
#include "trainer/run/load_recipe.h"
#include "trainer/run/run_cost.h"
#include "trainer/step/estimate.h"
#include "trainer/step/time_profile.h"

namespace spantrain::inline cli {
namespace {

struct PlanOptions {
  std::string recipe;
  Index ranks = 1;
  std::optional<Index> memory;  // bytes per rank
  std::optional<double> tflops;
  std::optional<Index> bandwidth;       // bytes a second
  std::optional<Index> disk_bandwidth;  // likewise
  bool json = false;
  bool check = false;
  EngineOptions engine;
};

constexpr Index kMostRanks = 65536;

// The type that the starting model's config.json names, which its export keeps.
DType published_dtype(const Recipe& recipe) {
  const std::string config = outline_of_model(recipe).extras.source_config;
  if (config.empty()) return DType::fp32;
  const nlohmann::json keys = parse_json_object(config, kConfigFile);
  const nlohmann::json name = keys.value("dtype", keys.value("torch_dtype", nlohmann::json()));
  return name == "bfloat16" ? DType::bf16 : name == "float16" ? DType::fp16 : DType::fp32;
}

Plan plan_for(const Recipe& recipe, Index budget, int ranks) {
  if (!recipe.model_json.empty() && !recipe.model_from.empty())
    tell(fmt::format("warning: {}. This plan rests on the sizes in the recipe.", explain_absent_model(recipe)));
  const StoredModel start = with_tokenizer(recipe, outline_of_model(recipe));
  std::vector<std::shared_ptr<const SampleSource>> sources(recipe.stages.size());
  std::map<Index, RowCounts> validations;
  if (!start.extras.tokenizer.empty()) {
    const Inputs inputs = open_inputs(recipe, start, 0);
    for (const std::string& note : inputs.row_notes) tell(note);
    sources = inputs.sources;
    validations = inputs.validations;
  } else if (recipe.model_json.empty()) {
    tell("warning: the model has no tokenizer, so the data was not checked; training needs the key 'tokenizer'");
  } else {
    tell("warning: without the model's tokenizer, the data was not checked");
  }
  for (const std::string& warning : recipe_warnings(recipe, start.config)) tell(warning);
  for (const std::string& warning : idle_setting_warnings(recipe, sources)) tell(warning);
  return make_plan(recipe, start.config, sources, budget, ranks, validations);
}

// The defaults are assumptions, which the output states.
Rates rates_for(const PlanOptions& options, Device device) {
  return {.flops = 1e12 * options.tflops.value_or(device == Device::cuda ? 400 : 0.1),
          .network = static_cast<double>(options.bandwidth.value_or(Index{25} << 30)),
          .disk = static_cast<double>(options.disk_bandwidth.value_or(Index{1} << 30))};
}

std::string json_by_purpose(const MemoryUse& memory) {
  const auto& [weights, gradients, optimizer, activations, cache, scratch] = memory.at_peak;
  return fmt::format(
      R"({{"weights": {}, "gradients": {}, "optimizer": {}, "activations": {}, "cache": {}, "scratch": {}}})", weights,
      gradients, optimizer, activations, cache, scratch);
}

void print_json(const Plan& plan, const DiskUse& disk_bytes, const std::string& estimates) {
  std::vector<std::string> stages;
  for (Index number = 0; number < std::ssize(plan.stages); ++number) {
    const StagePlan& stage = plan.stages[number];
    stages.push_back(
        fmt::format(R"({{"tokens": {:.0f}, "flops": {:.0f}, "peak_bytes": {}, "at_peak": {}, "recompute": {}, )"
                    R"("chunk": {}, "context_parallel": {}, "fits": {}}})",
                    stage.tokens, stage.flops, stage.memory.peak, json_by_purpose(stage.memory), stage.recompute,
                    stage.split.chunk, stage.split.context_parallel, plan.fits(number)));
  }
  fmt::print(
      "{{\"parameters\": {}, \"trained_parameters\": {}, \"memory_bytes\": {}, \"ranks\": {}, \"sharding\": \"{}\", "
      "\"disk_bytes\": {}, \"stages\": [{}], \"estimates\": {}}}\n",
      plan.parameters, plan.trained_parameters, plan.budget, plan.ranks, name_of(plan.sharding), disk_bytes.total(),
      join(stages, ", "), estimates);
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
    const std::string choices = describe_choices(stage);
    const std::string remarks = (choices.empty() ? "" : "  " + choices) + (plan.fits(number) ? "" : "  does not fit");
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

// Prints the disk use and, if this machine has the device to time, the training time.
void print_costs(const Recipe& recipe, const Plan& plan, const DiskUse& disk, Device device) {
  fmt::print("On disk: up to {} ({} checkpoints of {}, and an export of {})\n", format_bytes(disk.total()),
             disk.checkpoints, format_bytes(disk.checkpoint), format_bytes(disk.exported));
  if (device == Device::cuda && !why_no_gpu().empty()) return;
  const double rate = product_flops_per_second(device, recipe.tuning.precision, device == Device::cuda ? 8192 : 768);
  fmt::print("Training time: at least {}, if {} kept up the {}FLOP/s of a matrix product here\n",
             format_duration(least_seconds(recipe, plan, rate)), plan.ranks == 1 ? "it" : "each rank",
             format_count(rate));
}

void print_estimates(const Recipe& recipe, const RunCost& cost, const Rates& rates) {
  constexpr std::string_view kRow = "{:<24} {:>12} {:>6} {:>10}\n";
  const auto bytes = [](double count) { return format_bytes(static_cast<Index>(count)); };
  fmt::print("\nEstimates, if a rank computes {}FLOP/s, sends {}/s and writes {}/s:\n\n", format_count(rates.flops),
             bytes(rates.network), bytes(rates.disk));
  fmt::print(kRow, "", "sent a step", "idle", "time");
  for (Index number = 0; number < std::ssize(cost.stages); ++number) {
    const StageCost& stage = cost.stages[number];
    fmt::print(kRow, stage_label(recipe, number), bytes(stage.step_traffic),
               fmt::format("{:.0f}%", 100 * stage.idle_share), format_duration(stage.seconds));
  }
  fmt::print(kRow, "one save", "", "", format_duration(cost.save_seconds));
  fmt::print(kRow, "all, with saves", "", "", format_duration(cost.seconds));
}

std::string json_of_estimates(const RunCost& cost, const DiskUse& disk, const Rates& rates) {
  std::vector<std::string> stages;
  for (const StageCost& stage : cost.stages) {
    stages.push_back(fmt::format(R"({{"step_traffic_bytes": {:.0f}, "idle_share": {:.6g}, "seconds": {:.6g}}})",
                                 stage.step_traffic, stage.idle_share, stage.seconds));
  }
  return fmt::format(R"({{"flops_per_s": {:.6g}, "network_bytes_per_s": {:.0f}, "disk_bytes_per_s": {:.0f}, )"
                     R"("checkpoint_bytes": {}, "save_seconds": {:.6g}, "seconds": {:.6g}, "stages": [{}]}})",
                     rates.flops, rates.network, rates.disk, disk.checkpoint, cost.save_seconds, cost.seconds,
                     join(stages, ", "));
}

void run_plan(const PlanOptions& options) {
  require(options.ranks <= kMostRanks, "--ranks: {} is more than the limit of {}", options.ranks, kMostRanks);
  const auto ranks = static_cast<int>(options.ranks);
  const Device device = open_device_for_dry_run(options.engine.device);
  const Recipe recipe = load_recipe_for_sizes(options.recipe, options.engine.sets);
  const Plan plan = plan_for(recipe, options.memory ? *options.memory : memory_budget(device, ranks), ranks);
  const DiskUse disk = disk_use(recipe, plan, published_dtype(recipe));
  const Rates rates = rates_for(options, device);
  const RunCost cost = estimate_cost(recipe, plan, disk, rates);
  if (options.json) {
    print_json(plan, disk, json_of_estimates(cost, disk, rates));
  } else {
    print_table(recipe, plan);
    print_costs(recipe, plan, disk, device);
    if (ranks > 1 || device == Device::cuda || options.tflops || options.bandwidth || options.disk_bandwidth)
      print_estimates(recipe, cost, rates);
  }
  if (const auto warning = idle_ranks(recipe, plan)) tell(*warning);
  std::vector<Index> misfits;
  for (Index stage = 0; stage < std::ssize(plan.stages); ++stage) {
    if (!plan.fits(stage)) misfits.push_back(stage);
  }
  if (misfits.empty()) return;
  // Explain only the stage that needs the most memory: the advice is the same for the others.
  const Index worst = std::ranges::max(misfits, {}, [&plan](Index stage) { return plan.stages[stage].memory.peak; });
  const std::string all =
      misfits.size() == 1 ? "" : fmt::format(" It is the largest of the {} stages that do not fit.", misfits.size());
  if (options.check) throw Error("{}{}", explain_misfit(recipe, plan, worst), all);
  tell("warning: " + explain_misfit(recipe, plan, worst) + all);
}

}  // namespace

void add_plan(Program& program) {
  const auto options = std::make_shared<PlanOptions>();
  Command command(program, "plan", "Check a recipe, and print each stage's tokens, FLOPs and memory",
                  "demo --memory 4G");
  command.path("RECIPE", "", kRecipeHelp, options->recipe).required();
  command.value("--ranks", "N", "Number of ranks (processes) to plan for (default: 1)", options->ranks, parse_positive);
  command.value("--memory", "SIZE", "Memory per rank, as in 80G (default: its share of this machine's memory)",
                options->memory, parse_bytes);
  command.value("--tflops", "N", "TFLOP/s that a rank sustains, for the estimates (default: 400 on a GPU, else 0.1)",
                options->tflops, at_least(0.001));
  command.value("--bandwidth", "SIZE", "Bytes a second that a rank sends to other ranks (default: 25G)",
                options->bandwidth, parse_bytes);
  command.value("--disk-bandwidth", "SIZE", "Bytes a second that a rank writes to a checkpoint (default: 1G)",
                options->disk_bandwidth, parse_bytes);
  command.flag("--check", "Exit with status 1 if a stage does not fit in memory", options->check);
  command.json(options->json);
  command.engine(options->engine);
  command.runs([options] { run_plan(*options); });
}

}  // namespace spantrain::inline cli
