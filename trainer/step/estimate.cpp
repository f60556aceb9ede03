#include "trainer/step/estimate.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <numeric>
#include <set>

#include "core/text.h"
#include "core/units.h"
#include "trainer/step/flops.h"
#include "trainer/step/memory_choices.h"
#include "trainer/step/trainer.h"

namespace spantrain::inline step {
namespace {

constexpr int kMostRanksSuggested = 1024;

// What a stage's samples are like.
struct SampleShape {
  Index longest = 0;
  Index most_supervised = 0;  // tokens, of a sample that long
  Index supervised = 0;       // of a typical one
  RowCounts validation{};     // no rows if the stage does not validate
  double tokens = 0;          // of a typical sample; 0 if samples fill their length
  // If rows are packed, a sample is several sequences: so many in a typical one. The lengths are those of the sequences
  // in a sample of the longest rows, and in one of the most rows; 0 without packing.
  double sequences = 1;
  Index longest_packed = 0;
  Index shortest_packed = 0;
};

Index mean_length(const Stage& stage) { return (stage.min_length + stage.length) / 2; }

// The answers' length depends on the haystack's only through the number of keys that fit.
SampleShape shape_of_tasks(const SampleSource* source, const Stage& stage) {
  constexpr Index kTypical = 10;
  const bool keys_vary = stage.data.keys > 1;
  const Index samples = keys_vary ? 16 : 8;
  const Index length = keys_vary ? stage.length : stage.min_length;
  Index answer = source == nullptr ? std::min(kTypical, stage.length - 1) : 1;
  for (Index number = 0; number < samples && source != nullptr; ++number) {
    answer = std::max(answer, std::ssize(source->sample(number, length).supervised));
  }
  return {stage.length, answer, answer};
}

double mean_tokens_of_rows(const SampleSource& source, const Stage& stage) {
  double tokens = 0;
  double weights = 0;
  auto file = stage.data.files.begin();
  for (const RowCounts& counts : source.row_counts()) {
    const double weight = file++->weight;
    tokens += weight * static_cast<double>(counts.tokens_used) / static_cast<double>(counts.samples);
    weights += weight;
  }
  return tokens / weights;
}

void add_packed_lengths(SampleShape& shape, const SampleSource& source, const Stage& stage) {
  Index longest = stage.data.tasks.empty() ? 1 : stage.length;
  Index most_sequences = 1;
  for (const RowCounts& counts : source.row_counts()) {
    longest = std::max(longest, counts.longest);
    most_sequences = std::max(most_sequences, counts.most_sequences);
  }
  shape.longest_packed = std::min(longest, stage.length);
  shape.shortest_packed = stage.length / most_sequences;
}

// A file's rows may have loss on any share of their tokens, up to all but the first.
SampleShape shape_of_rows(const SampleSource* source, const Stage& stage) {
  if (source == nullptr) return {stage.length, stage.length - 1, mean_length(stage) - 1};
  Index longest = stage.data.tasks.empty() && !stage.data.pack ? 0 : stage.length;
  Index rows = 0;
  Index cut_tokens = 0;  // of the longest row that is read whole and then cut
  for (const RowCounts& counts : source->row_counts()) {
    longest = std::clamp(counts.longest, longest, stage.length);
    rows += counts.used();
    if (counts.truncated > 0) cut_tokens = std::max(cut_tokens, counts.longest);
  }

  constexpr Index kSampledTokens = Index{2} << 20;
  Index wanted = std::clamp<Index>(kSampledTokens / stage.length, 8, 256);
  if (stage.data.tasks.empty() && stage.data.files.size() == 1) wanted = std::min(wanted, rows);
  // Where rows are too slow to sample many, plan for the worst.
  const Index samples =
      std::clamp<Index>(4 * kSampledTokens / std::max<Index>(cut_tokens, 1), 1, std::max<Index>(wanted, 1));
  Index most = samples < wanted ? longest - 1 : 1;
  double supervised = 0;
  double tokens = 0;
  double sequences = 0;
  for (Index number = 0; number < samples; ++number) {
    const TrainingSample sample = source->sample(number, stage.min_length);
    most = std::max(most, ceil_div(std::ssize(sample.supervised) * (longest - 1), std::ssize(sample.tokens) - 1));
    supervised += static_cast<double>(sample.supervised.size());
    tokens += static_cast<double>(sample.tokens.size());
    sequences += static_cast<double>(1 + sample.later_starts.size());
  }
  SampleShape shape{longest, most, std::lround(supervised / tokens * static_cast<double>(mean_length(stage)))};
  if (stage.data.tasks.empty()) {
    shape.tokens = mean_tokens_of_rows(*source, stage);
    shape.supervised = std::lround(supervised / tokens * shape.tokens);
    shape.sequences = sequences / static_cast<double>(samples);
  }
  if (stage.data.pack) add_packed_lengths(shape, *source, stage);
  return shape;
}

// Above 0, `packed` is the length of the sequences within each sample.
Batch largest_batch(Index sequences, const SampleShape& shape, Index packed = 0) {
  TrainingSample sample{std::vector<Index>(shape.longest), {}};
  for (Index start = packed; packed > 0 && start < shape.longest; start += packed) sample.later_starts.push_back(start);
  for (Index position = shape.longest - shape.most_supervised; position < shape.longest; ++position) {
    const Index start = packed > 0 ? position / packed * packed : 0;
    if (position > start) sample.supervised.push_back({position, {start, start + 1}});
  }
  Batch batch;
  for (Index number = 0; number < sequences; ++number) append_sample(batch, sample);
  return batch;
}

template <class Counts>
Index count_parameters(Model& model, Counts counts) {
  Index count = 0;
  for (const Parameter* parameter : model.parameters()) count += counts(*parameter) ? parameter->size() : 0;
  return count;
}

// A model and its optimizer as the first rank holds them, on the device that only counts. One at a time.
class DryRun {
 public:
  DryRun(const Recipe& recipe, const ModelConfig& config, ParallelConfig parallel, Index budget)
      : recipe_(recipe),
        ranks_(parallel.ranks),
        budget_(budget),
        model_(config, Device::meta, recipe.tuning, parallel),
        optimizer_(model_) {}

  bool has_room_for_a_step() const { return memory_use(Device::meta).current < budget_; }

  // Tries the choices until one fits. `plan` keeps whichever has needed least memory so far.
  void plan_memory(const Stage& stage, const SampleShape& shape, std::span<const MemoryChoice> choices,
                   StagePlan& plan) {
    for (const MemoryChoice& choice : choices) {
      if (plan.memory.peak > 0 && plan.memory.peak <= budget_) return;
      const StepOptions options = step_options(recipe_, stage, choice.recompute, choice.split);
      const MemoryUse training = step(stage, shape, options);
      const MemoryUse validating =
          shape.validation.used() > 0 ? validate(stage, shape.validation, options) : MemoryUse();
      if (plan.memory.peak > 0 && std::max(training.peak, validating.peak) >= plan.memory.peak) continue;
      plan.recompute = choice.recompute;
      plan.split = choice.split;
      plan.peak_is_validation = validating.peak > training.peak;
      plan.memory = plan.peak_is_validation ? validating : training;
    }
  }

 private:
  MemoryUse validate(const Stage& stage, const RowCounts& rows, const StepOptions& options) {
    const Index longest = std::min(rows.longest, stage.length);
    reset_peak_memory(Device::meta);
    model_.forward(largest_batch(std::min(stage.micro_batch, rows.used()), {longest, longest - 1}),
                   {.skip_unread_rows = options.skip_unread_rows, .split = options.split});
    return memory_use(Device::meta);
  }

  MemoryUse step(const Stage& stage, const SampleShape& shape, const StepOptions& options) {
    model_.set_attention(stage.attention.settings, recipe_.seed);
    reset_peak_memory(Device::meta);
    for (const Index packed : std::set{shape.longest_packed, shape.shortest_packed})
      model_.forward_backward(largest_batch(largest_micro_batch(stage, ranks_, options.split), shape, packed), options);
    // AdamW takes no memory of its own.
    if (stage.optimizer.kind == OptimizerKind::muon) optimizer_.update(stage.optimizer, stage.optimizer.lr, 0);
    return memory_use(Device::meta);
  }

  const Recipe& recipe_;
  int ranks_;
  Index budget_;
  Model model_;
  Optimizer optimizer_;
};

class Planner {
 public:
  Planner(const Recipe& recipe, const ModelConfig& config, std::span<const std::shared_ptr<const SampleSource>> sources,
          Index budget, const std::map<Index, RowCounts>& validations)
      : recipe_(recipe), config_(config) {
    plan_.budget = budget;
    plan_.stages.resize(recipe.stages.size());
    for (Index number = 0; number < std::ssize(recipe.stages); ++number) {
      const Stage& stage = recipe.stages[number];
      const auto shape_of = stage.data.files.empty() ? shape_of_tasks : shape_of_rows;
      if (stage.steps == 0) continue;
      shapes_[number] = shape_of(sources[number].get(), stage);
      if (validations.contains(number)) shapes_[number].validation = validations.at(number);
    }
    count_work();
  }

  Plan plan_for(int ranks) const {
    if (ranks > 1 && !recipe_.sharding) {
      // Sharding the optimizer sends no more than sharding nothing, so it comes before recompute.
      const std::optional<Plan> whole = fitting({Sharding::none, 0, ranks});
      const auto is_forced = [this](const StagePlan& s) { return s.recompute && recipe_.recompute != Recompute::on; };
      if (whole && std::ranges::none_of(whole->stages, is_forced)) return *whole;
      if (const std::optional<Plan> plan = fitting({Sharding::optimizer, 0, ranks})) return *plan;
    }
    const Sharding sharding = ranks == 1 ? Sharding::none : recipe_.sharding.value_or(Sharding::full);
    Plan plan = dry_run({sharding, 0, ranks}, false).value();
    const auto fits = [&plan](const StagePlan& stage) { return stage.memory.peak <= plan.budget; };
    if (!std::ranges::all_of(plan.stages, fits)) plan.would_fit = cure_for(plan);
    return plan;
  }

 private:
  // All that does not depend on the ranks.
  void count_work() {
    Model model(config_, Device::meta, recipe_.tuning);
    for (const auto& [number, shape] : shapes_) {
      const Stage& stage = recipe_.stages[number];
      model.set_attention(stage.attention.settings, recipe_.seed);
      const Index trained = count_parameters(model, [](const Parameter& p) { return p.trained; });
      require(trained > 0, "{} has nothing to train: 'freeze' covers every parameter that it uses",
              stage_label(recipe_, number));
      plan_.trained_parameters = std::max(plan_.trained_parameters, trained);
      const auto batch = static_cast<double>(stage.batch);
      const auto steps = static_cast<double>(stage.steps);
      plan_.stages[number].tokens = (shape.tokens > 0 ? shape.tokens * batch : tokens_per_step(stage)) * steps;
      const Index length = shape.tokens > 0 ? std::lround(shape.tokens / shape.sequences) : mean_length(stage);
      const Index supervised = std::lround(static_cast<double>(shape.supervised) / shape.sequences);
      plan_.stages[number].flops =
          (stage.attention.router_only ? router_only_flops(model, length, stage.attention.router_loss)
                                       : sequence_flops(model, length, supervised, recipe_.skip_unread_rows)) *
          shape.sequences * batch * steps;
    }
    plan_.parameters = count_parameters(
        model, [](const Parameter& p) { return p.role != ParameterRole::adapter && p.role != ParameterRole::buffer; });
  }

  // With `must_fit`, it tries only the usual choices, and gives up as early as it can: late stages tend to be the
  // largest.
  std::optional<Plan> dry_run(ParallelConfig parallel, bool must_fit) const {
    DryRun trial(recipe_, config_, parallel, plan_.budget);
    if (must_fit && !trial.has_room_for_a_step()) return {};
    Plan plan = plan_;
    plan.ranks = parallel.ranks;
    plan.sharding = parallel.sharding;
    for (auto entry = shapes_.rbegin(); entry != shapes_.rend(); ++entry) {
      const auto& [number, shape] = *entry;
      const Stage& stage = recipe_.stages[number];
      trial.plan_memory(stage, shape, usual_choices(recipe_, number, parallel.ranks), plan.stages[number]);
      if (must_fit && !plan.fits(number)) return {};
      if (trial.has_room_for_a_step())
        trial.plan_memory(stage, shape, further_choices(recipe_, number, parallel.ranks), plan.stages[number]);
    }
    return plan;
  }

  std::optional<Plan> fitting(ParallelConfig parallel) const { return dry_run(parallel, true); }

  std::optional<ParallelConfig> cure_for(const Plan& misfit) const {
    int fewest = 1;  // that every stage's context_parallel divides
    for (const auto& entry : shapes_)
      fewest = std::lcm(fewest, static_cast<int>(recipe_.stages[entry.first].context_parallel.value_or(1)));
    if (!fitting({Sharding::full, 0, static_cast<int>(round_up(kMostRanksSuggested, fewest))})) return {};
    for (const Sharding sharding : {Sharding::optimizer, Sharding::full}) {
      const ParallelConfig parallel{sharding, 0, misfit.ranks};
      if (misfit.ranks > 1 && sharding > misfit.sharding && fitting(parallel)) return parallel;
    }
    for (int ranks = 2 * fewest; ranks <= kMostRanksSuggested; ranks *= 2) {
      const ParallelConfig parallel{Sharding::full, 0, ranks};
      if (ranks > misfit.ranks && fitting(parallel)) return parallel;
    }
    return {};
  }

  const Recipe& recipe_;
  const ModelConfig& config_;
  std::map<Index, SampleShape> shapes_;  // by stage, of those that have steps
  Plan plan_;                            // without memory
};

std::string describe_cure(const Recipe& recipe, const Plan& plan, const ParallelConfig& cure) {
  if (cure.ranks == plan.ranks) return "sharding: " + name_of(cure.sharding);
  const bool is_allowed = recipe.sharding.value_or(cure.sharding) == cure.sharding;
  return fmt::format("{} ranks that each have {}{}", cure.ranks, format_bytes(plan.budget),
                     is_allowed ? "" : ", and sharding: " + name_of(cure.sharding));
}

}  // namespace

// The rest is for the pool's idle blocks and the program. Ranks share a machine's memory, but not a GPU.
Index memory_budget(Device device, int local_ranks) {
  return memory_capacity(device) / (device == Device::cpu ? local_ranks : 1) / 100 * 85;
}

Plan make_plan(const Recipe& recipe, const ModelConfig& config,
               std::span<const std::shared_ptr<const SampleSource>> sources, Index budget, int ranks,
               const std::map<Index, RowCounts>& validations) {
  return Planner(recipe, config, sources, budget, validations).plan_for(ranks);
}

void agree_among_ranks(Plan& plan) {
  constexpr Index kNoChunk = std::numeric_limits<Index>::max();
  plan.sharding = static_cast<Sharding>(std::lround(max_over_ranks(static_cast<int>(plan.sharding))));
  for (StagePlan& stage : plan.stages) {
    SequenceSplit& split = stage.split;
    split.context_parallel = static_cast<int>(max_over_ranks(split.context_parallel));
    const Index smallest = min_over_ranks(split.chunk > 0 ? split.chunk : kNoChunk);
    split.chunk = smallest == kNoChunk ? 0 : smallest;
    // A recomputed Mamba layer repeats its exchanges within the group.
    if (split.context_parallel > 1) stage.recompute = on_any_rank(stage.recompute);
  }
}

std::string describe_choices(const StagePlan& plan) {
  std::vector<std::string> choices;
  if (plan.recompute) choices.emplace_back("recompute");
  if (plan.split.context_parallel > 1)
    choices.push_back(fmt::format("context_parallel: {}", plan.split.context_parallel));
  if (plan.split.chunk > 0) choices.push_back("chunk: " + format_length(plan.split.chunk));
  return join(choices, ", ");
}

std::optional<std::string> idle_ranks(const Recipe& recipe, const Plan& plan) {
  for (Index number = 0; number < std::ssize(recipe.stages); ++number) {
    const Stage& stage = recipe.stages[number];
    const Index busy = stage.batch * plan.stages[number].split.context_parallel;
    if (stage.steps == 0 || busy >= plan.ranks) continue;
    const int size = group_size_for_idle_ranks(stage, plan.ranks);
    const bool helps = size > plan.stages[number].split.context_parallel;
    return fmt::format("warning: {} has a batch of {}, which leaves {} of the {} ranks without a sequence{}",
                       stage_label(recipe, number), stage.batch, plan.ranks - busy, plan.ranks,
                       helps ? fmt::format("; --set stages.{}.context_parallel={} would use them", number, size) : "");
  }
  return {};
}

std::string explain_misfit(const Recipe& recipe, const Plan& plan, Index stage) {
  const MemoryUse& memory = plan.stages[stage].memory;
  Index fixed = 0;
  for (const Purpose purpose : {Purpose::weights, Purpose::gradients, Purpose::optimizer}) {
    fixed += memory.at_peak[static_cast<std::size_t>(purpose)];
  }
  std::vector<std::string> cures;
  if (plan.stages[stage].peak_is_validation) cures.emplace_back("shorter rows in data.validation");
  if (fixed < plan.budget) {
    if (recipe.recompute == Recompute::off) cures.emplace_back("recompute: auto");
    if (recipe.stages[stage].chunk) cures.emplace_back("chunk: auto");
    if (plan.stages[stage].split.chunk > 0 && !recipe.offload && imitated(Device::meta) == Device::cuda)
      cures.emplace_back("offload: true");
    if (!recipe.skip_unread_rows) cures.emplace_back("skip_unread_rows: true");
    if (largest_micro_batch(recipe.stages[stage], plan.ranks, plan.stages[stage].split) > 1)
      cures.push_back(fmt::format("a smaller stages.{}.micro_batch", stage));
    cures.push_back(fmt::format("a shorter stages.{}.length", stage));
  } else if (!plan.would_fit) {
    cures.push_back(fmt::format("more ranks with a shorter stages.{}.length", stage));
  }
  if (recipe.tuning.precision == DType::fp32) cures.emplace_back("precision: bf16");
  if (recipe.tuning.lora.rank == 0 && !recipe.model_from.empty()) cures.emplace_back("lora");
  cures.emplace_back("a smaller model");
  const std::string each = plan.ranks == 1 ? "" : fmt::format(" on each of {} ranks", plan.ranks);
  const std::string advice =
      plan.would_fit ? fmt::format("The run would fit with {}. Or try", describe_cure(recipe, plan, *plan.would_fit))
                     : "Try";
  return fmt::format("{} does not fit in memory: it needs {}{} ({}), of {} available. {} {}.",
                     stage_label(recipe, stage), format_bytes(memory.peak), each, describe_peak(memory),
                     format_bytes(plan.budget), advice, join(cures, ", or "));
}

}  // namespace spantrain::inline step
