#include "trainer/step/curriculum.h"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace spantrain::inline step {

StepScore& StepScore::operator+=(const StepScore& other) {
  loss += other.loss;
  accuracy += other.accuracy;
  searches += other.searches;
  hits += other.hits;
  return *this;
}

void Cursor::advance(const Recipe& recipe, Index step_stage, const std::optional<StepScore>& score) {
  const Stage& settings = recipe.stages[step_stage];
  if (step_stage != stage) recent.clear();
  stage_steps = steps_done_in(step_stage) + 1;
  stage = step_stage;
  step += 1;
  samples += settings.batch;
  skips_in_a_row = score ? 0 : skips_in_a_row + 1;
  if (score) recent.push_back(*score);
  while (std::ssize(recent) > (settings.until ? settings.until->over : 0)) recent.pop_front();
}

bool goals_reached(const Recipe& recipe, const Cursor& cursor) {
  const std::optional<Until>& until = recipe.stages[cursor.stage].until;
  if (!until || cursor.stage_steps < until->min_steps || std::ssize(cursor.recent) < until->over) return false;
  StepScore sum;
  for (auto score = cursor.recent.end() - until->over; score != cursor.recent.end(); ++score) sum += *score;
  const auto steps = static_cast<double>(until->over);
  if (until->loss && sum.loss / steps > *until->loss) return false;
  if (until->accuracy && sum.accuracy / steps < *until->accuracy) return false;
  return !until->hit_rate || (sum.searches > 0 && sum.hit_rate() >= *until->hit_rate);
}

std::optional<Index> next_stage(const Recipe& recipe, const Cursor& cursor) {
  for (Index stage = cursor.stage + (goals_reached(recipe, cursor) ? 1 : 0); stage < std::ssize(recipe.stages);
       ++stage) {
    if (cursor.steps_done_in(stage) < recipe.stages[stage].steps) return stage;
  }
  return {};
}

double learning_rate(const Stage& stage, Index stage_step) {
  const OptimizerRecipe& optimizer = stage.optimizer;
  const Index warmup = optimizer.warmup_share > 0
                           ? whole_steps(optimizer.warmup_share * static_cast<double>(stage.steps))
                           : optimizer.warmup;
  if (stage_step < warmup) {
    return optimizer.lr * static_cast<double>(stage_step + 1) / static_cast<double>(warmup);
  }
  if (optimizer.schedule == Schedule::constant) return optimizer.lr;
  const double progress =
      static_cast<double>(stage_step - warmup) / static_cast<double>(std::max<Index>(stage.steps - warmup - 1, 1));
  const double decayed =
      optimizer.schedule == Schedule::linear ? progress : (1 - std::cos(std::numbers::pi * progress)) / 2;
  return optimizer.lr * (1 - (1 - optimizer.min_lr_ratio) * decayed);
}

double tokens_per_step(const Stage& stage) {
  return static_cast<double>(stage.batch * (stage.min_length + stage.length)) / 2;
}

}  // namespace spantrain::inline step
