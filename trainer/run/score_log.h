// evaluations.jsonl: the score of each step that was evaluated, and so which checkpoint is the best.
#pragma once

#include <filesystem>
#include <functional>
#include <map>
#include <optional>
#include <string>

#include "core/index.h"

namespace spantrain::inline run {

struct EvaluatedStep {
  double score = 0;
  double exact = 0;
  std::string grid;  // what was asked: only the scores of one grid can be compared
};

class ScoreLog {
 public:
  // Drops the steps after `last_step`.
  ScoreLog(std::filesystem::path path, Index last_step);

  // In the place of any earlier one of that step.
  void add(Index step, const EvaluatedStep& result);
  const std::map<Index, EvaluatedStep>& steps() const { return steps_; }
  // Whether the step has a score on the grid of the newest one.
  bool competes(Index step) const;
  // Among the steps that compete and are `at_hand`: the highest score, then the most exact matches, then the latest.
  std::optional<Index> best(const std::function<bool(Index step)>& at_hand) const;

 private:
  void write() const;

  std::filesystem::path path_;
  std::map<Index, EvaluatedStep> steps_;
};

}  // namespace spantrain::inline run
