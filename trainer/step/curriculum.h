// Tracks a run's progress through its stages, and derives the learning rate and the end of each stage.
#pragma once

#include <deque>

#include "config/recipe.h"

namespace spantrain::inline step {

// The metrics of one step that a stage's `until` goals are checked against.
struct StepScore {
  double loss = 0;
  double accuracy = 0;
  Index searches = 0;
  Index hits = 0;

  double hit_rate() const { return static_cast<double>(hits) / static_cast<double>(searches); }
  StepScore& operator+=(const StepScore& other);
};

// A run's progress. It describes only finished steps, so the rest of the recipe may change on resume.
struct Cursor {
  Index step = 0;
  Index samples = 0;
  Index stage = 0;               // the stage of the last step
  Index stage_steps = 0;         // steps done in that stage
  std::deque<StepScore> recent;  // that stage's latest scores, as many as its `until` needs
  Index skips_in_a_row = 0;      // consecutive skipped steps, up to the last step

  Index steps_done_in(Index some_stage) const { return some_stage == stage ? stage_steps : 0; }
  // A skipped step has no score. It uses up its samples and its place in the schedule like any other.
  void advance(const Recipe& recipe, Index step_stage, const std::optional<StepScore>& score);
};

bool goals_reached(const Recipe& recipe, const Cursor& cursor);
// The stage of the next step; nothing after the last.
std::optional<Index> next_stage(const Recipe& recipe, const Cursor& cursor);

// The learning rate at a step of the stage, counted from 0. It warms up linearly to lr, then follows the schedule,
// whose decay reaches min_lr_ratio x lr at the last step.
double learning_rate(const Stage& stage, Index stage_step);

// A step's sequences times their mean length.
double tokens_per_step(const Stage& stage);

}  // namespace spantrain::inline step
