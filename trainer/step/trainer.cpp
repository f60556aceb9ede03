#include "trainer/step/trainer.h"

#include <algorithm>
#include <cmath>

#include "kernels/trace.h"

namespace spantrain::inline step {
namespace {

// Sums the result over all ranks in one all-reduce. Doubles hold the counts exactly.
void add_other_ranks(StepResult& sum) {
  const std::vector<double*> reals{&sum.loss, &sum.routing.loss, &sum.experts.balance_loss};
  std::vector<Index*> counts{&sum.correct, &sum.routing.searches, &sum.routing.hits};
  for (std::vector<Index>& layer : sum.experts.loads) {
    for (Index& load : layer) counts.push_back(&load);
  }
  std::vector<double> all;
  for (const double* real : reals) all.push_back(*real);
  for (const Index* count : counts) all.push_back(static_cast<double>(*count));
  sum_over_ranks(all);
  auto next = all.begin();
  for (double* real : reals) *real = *next++;
  for (Index* count : counts) *count = static_cast<Index>(*next++);
}

}  // namespace

StepOptions step_options(const Recipe& recipe, const Stage& stage, bool recompute, SequenceSplit split) {
  const bool has_router = stage.attention.settings.has_router();
  if (split.context_parallel > 1) {
    // A rank's share of a sequence also bounds a pass over shorter ones, and a pass of validation.
    const Index share = ceil_div(stage.length, split.context_parallel);
    split.chunk = split.chunk > 0 ? std::min(split.chunk, share) : share;
  }
  return {.skip_unread_rows = recipe.skip_unread_rows,
          .recompute = recompute,
          .router_loss = has_router ? stage.attention.router_loss : RouterLoss::none,
          .router_only = stage.attention.router_only,
          .balance_scale = stage.moe.balance_weight / static_cast<double>(stage.batch),
          .split = split};
}

Trainer::Trainer(const Recipe& recipe, const StoredModel& start, Device device, Sharding sharding)
    : recipe_(recipe),
      model_(start.config, device, with_room_for(start, recipe.tuning), parallel_over_world(sharding)),
      optimizer_(model_) {
  if (start.weights.empty()) {
    model_.initialise(recipe.seed);
  } else {
    load_weights(start, model_, recipe.seed);
  }
}

void Trainer::resume(const Cursor& cursor, const std::vector<StoredMoments>& moments) {
  cursor_ = cursor;
  optimizer_.load_moments(moments);
}

void Trainer::enter_stage(Index stage, bool recompute, const SequenceSplit& split) {
  stage_ = stage;
  options_ = step_options(recipe_, recipe_.stages[stage], recompute, split);
  model_.set_attention(recipe_.stages[stage].attention.settings, recipe_.seed);
}

// Runs forward and backward on the micro-batches, and leaves the gradients summed over all ranks for the optimizer.
std::optional<StepResult> Trainer::accumulate(std::span<const Batch> batches,
                                              const std::function<bool()>& interrupted) {
  const Index rounds = std::lround(max_over_ranks(static_cast<double>(batches.size())));
  StepResult sum;
  for (Index round = 0; round < rounds; ++round) {
    if (round > 0 && on_any_rank(interrupted && interrupted())) return {};
    options_.accumulating = round + 1 < rounds;
    sum += round < std::ssize(batches) ? model_.forward_backward(batches[round], options_) : model_.idle_step(options_);
  }
  add_other_ranks(sum);
  return sum;
}

std::optional<StepReport> Trainer::step(const StepData& data, const std::function<bool()>& interrupted) {
  const Stage& stage = recipe_.stages[stage_];
  Index tokens[] = {data.tokens, data.supervised_tokens, data.needle_tokens};
  sum_over_ranks(tokens);
  for (Index& count : tokens) count /= options_.split.context_parallel;  // the ranks of a group have the same data
  const auto supervised = static_cast<double>(tokens[1]);
  // Rows of plain text have no needle loss, and must not dilute that of the others.
  const auto routed =
      static_cast<double>(options_.router_loss == RouterLoss::needle ? std::max<Index>(tokens[2], 1) : tokens[1]);

  // Forward and backward. One scale for all micro-batches of all ranks, so that the split changes nothing.
  options_.loss_scale = 1 / supervised;
  options_.router_scale = stage.attention.router_weight * (1 / routed);
  const std::optional<StepResult> sum = accumulate(data.micro_batches, interrupted);
  if (!sum) {
    optimizer_.clear_gradients();
    return {};
  }

  StepReport report = report_of(*sum, supervised, routed);
  report.length = data.length;
  report.tokens = tokens[0];
  report.lr = learning_rate(stage, cursor_.steps_done_in(stage_));
  report.gradient_norm = optimizer_.gradient_norm();
  report.non_finite = find_non_finite(report);

  // The update.
  if (report.non_finite) {
    optimizer_.clear_gradients();
  } else {
    optimizer_.update(stage.optimizer, report.lr, report.gradient_norm, options_.router_only);
    if (stage.moe.bias_rate > 0 && !options_.router_only) model_.balance_experts(sum->experts, stage.moe.bias_rate);
  }
  wait_for(model_.device());  // or the update would count as the next step's time
  cursor_.advance(recipe_, stage_, report.non_finite ? std::nullopt : std::optional(report.score));
  return report;
}

StepReport Trainer::report_of(const StepResult& sum, double supervised_tokens, double routed_tokens) const {
  const Stage& stage = recipe_.stages[stage_];
  StepReport report;
  report.score = {sum.loss / supervised_tokens, static_cast<double>(sum.correct) / supervised_tokens,
                  sum.routing.searches, sum.routing.hits};
  if (options_.router_loss != RouterLoss::none) report.router_loss = sum.routing.loss / routed_tokens;
  if (options_.router_only) {  // no token was predicted, so report the search's loss and hit rate
    report.score.loss = *report.router_loss;
    report.score.accuracy = report.score.searches > 0 ? report.score.hit_rate() : 0;
    return report;
  }
  report.expert_loads = sum.experts.loads;
  if (stage.moe.balance_weight > 0 && !report.expert_loads.empty())
    report.balance_loss = sum.experts.balance_loss / static_cast<double>(stage.batch);
  return report;
}

// The losses and the norm are summed over all ranks, so every rank makes the same decision.
std::optional<std::string> Trainer::find_non_finite(const StepReport& report) const {
  const std::pair<double, const char*> figures[] = {{report.score.loss, "the loss"},
                                                    {report.router_loss.value_or(0), "the router loss"},
                                                    {report.balance_loss.value_or(0), "the balance loss"},
                                                    {report.gradient_norm, "the norm of the gradients"}};
  for (const auto& [value, name] : figures) {
    if (!std::isfinite(value)) return optimizer_.first_non_finite().value_or(name);
  }
  return {};
}

std::optional<double> Trainer::mean_loss(Index count, const std::function<Batch(Index number)>& batch_of,
                                         const std::function<bool()>& interrupted) const {
  double sums[2] = {};
  auto& [loss, supervised] = sums;
  Index next = world().rank;
  for (; next < count && !interrupted(); next += world().size) {
    const Batch batch = batch_of(next);
    loss += model_.forward(batch, {.skip_unread_rows = recipe_.skip_unread_rows, .split = options_.split}).loss;
    supervised += static_cast<double>(batch.loss_rows.size());
  }
  model_.join();
  if (on_any_rank(next < count)) return {};
  sum_over_ranks(sums);
  return loss / supervised;
}

void Trainer::ensure_finite() const {
  if (const std::optional<std::string> tensor = optimizer_.first_non_finite()) fail("a non-finite update", *tensor);
}

void Trainer::ensure_few_skips(const StepReport& last) const {
  if (cursor_.skips_in_a_row < recipe_.stop_after_skips) return;
  fail(fmt::format("a non-finite loss or gradient ({} in a row, and stop_after_skips is {})", cursor_.skips_in_a_row,
                   recipe_.stop_after_skips),
       last.non_finite.value());
}

void Trainer::fail(std::string_view symptom, std::string_view tensor) const {
  throw Error(
      "step {}, {}: training stopped on {}; the first NaN or infinity is in {}. Nothing non-finite was saved, and "
      "earlier checkpoints are intact. A lower optimizer.lr or a longer optimizer.warmup is the usual cure.",
      cursor_.step, stage_label(recipe_, stage_), symptom, tensor);
}

}  // namespace spantrain::inline step
