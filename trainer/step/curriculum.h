// Where a run is in its recipe, and what follows from that: the learning rate and the end of a stage.
#pragma once

#include <deque>

#include "config/recipe.h"

namespace spantrain::inline step {

// What `until` looks at.
struct StepScore {
  double loss = 0;
  double accuracy = 0;
  Index searches = 0;
  Index hits = 0;

  double hit_rate() const { return static_cast<double>(hits) / static_cast<double>(searches); }
  StepScore& operator+=(const StepScore& other);
};

// It describes only steps that are done, so a recipe may still change what comes after them.
struct Cursor {
  Index step = 0;
  Index samples = 0;
  Index stage = 0;               // that of the last step
  Index stage_steps = 0;         // done in it
  std::deque<StepScore> recent;  // the last scores of those, as many as the stage's `until` needs
  Index skips_in_a_row = 0;      // of the last steps

  Index steps_done_in(Index some_stage) const { return some_stage == stage ? stage_steps : 0; }
  // A skipped step has no score. It uses up its samples and its place in the schedule like any other.
  void advance(const Recipe& recipe, Index step_stage, const std::optional<StepScore>& score);
};

bool goals_reached(const Recipe& recipe, const Cursor& cursor);
// The stage of the next step; nothing after the last.
std::optional<Index> next_stage(const Recipe& recipe, const Cursor& cursor);

// For a stage's step, from 0: a straight rise that reaches lr in `warmup` steps, then a decay that reaches
// min_lr_ratio x lr at the last.
double learning_rate(const Stage& stage, Index stage_step);

// A step's sequences times their mean length.
double tokens_per_step(const Stage& stage);

}  // namespace spantrain::inline step
