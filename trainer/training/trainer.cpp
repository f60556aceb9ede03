#include "trainer/training/trainer.h"

#include <cmath>

namespace spantrain {
namespace {

void add(StepResult& sum, const StepResult& part) {
  sum.loss += part.loss;
  sum.correct += part.correct;
  sum.routing.loss += part.routing.loss;
  sum.routing.searches += part.routing.searches;
  sum.routing.hits += part.routing.hits;
}

}  // namespace

StepOptions step_options(const Recipe& recipe, const Stage& stage, bool recompute) {
  const bool has_router = stage.attention.settings.kind == AttentionKind::superlinear;
  return {.skip_unread_rows = recipe.skip_unread_rows,
          .recompute = recompute,
          .router_loss = has_router ? stage.attention.router_loss : RouterLoss::none,
          .router_weight = stage.attention.router_weight};
}

Trainer::Trainer(const Recipe& recipe, const StoredModel& start, Device device)
    : recipe_(recipe), model_(start.config, device), optimizer_(model_) {
  if (start.weights.empty()) {
    model_.initialise(recipe.seed);
  } else {
    load_weights(start, model_);
  }
}

void Trainer::resume(const Cursor& cursor, const std::vector<StoredMoments>& moments) {
  cursor_ = cursor;
  optimizer_.load_moments(moments);
}

void Trainer::enter_stage(Index stage, bool recompute) {
  stage_ = stage;
  options_ = step_options(recipe_, recipe_.stages[stage], recompute);
  model_.set_attention(recipe_.stages[stage].attention.settings, recipe_.seed);
}

std::optional<StepReport> Trainer::step(const StepData& data, const std::function<bool()>& interrupted) {
  const Stage& stage = recipe_.stages[stage_];
  const auto supervised = static_cast<double>(data.supervised_tokens);

  // One scale for all micro-batches, so that the split changes nothing.
  options_.loss_scale = 1 / supervised;
  StepResult sum;
  for (const Batch& batch : data.micro_batches) {
    if (&batch != &data.micro_batches.front() && interrupted && interrupted()) return {};
    add(sum, model_.forward_backward(batch, options_));
  }

  StepReport report;
  report.length = data.length;
  report.tokens = data.tokens;
  report.score = {sum.loss / supervised, static_cast<double>(sum.correct) / supervised, sum.routing.searches,
                  sum.routing.hits};
  if (options_.router_loss != RouterLoss::none) report.router_loss = sum.routing.loss / supervised;
  report.lr = learning_rate(stage, cursor_.steps_done_in(stage_));
  report.gradient_norm = optimizer_.gradient_norm();
  if (!std::isfinite(sum.loss)) fail(cursor_.step + 1, "a non-finite loss");
  if (!std::isfinite(sum.routing.loss)) fail(cursor_.step + 1, "a non-finite router loss");
  if (!std::isfinite(report.gradient_norm)) fail(cursor_.step + 1, "a non-finite gradient norm");

  optimizer_.update(stage.optimizer, report.lr, report.gradient_norm);
  cursor_.advance(recipe_, stage_, report.score);
  return report;
}

void Trainer::ensure_finite() const {
  if (optimizer_.first_non_finite()) fail(cursor_.step, "a non-finite update");
}

void Trainer::fail(Index step, std::string_view symptom) const {
  const std::optional<std::string> tensor = optimizer_.first_non_finite();
  throw Error(
      "step {}, {}: training stopped on {}; {}. Nothing non-finite was saved, and earlier checkpoints are intact. "
      "A lower optimizer.lr or a longer optimizer.warmup is the usual cure.",
      step, stage_label(recipe_, stage_), symptom,
      tensor ? "the first NaN or infinity is in " + *tensor
             : "every weight and gradient is finite, but a sum overflowed");
}

}  // namespace spantrain
