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
  std::string grid;  // from describe_grid(); only scores with the same grid are comparable
};

class ScoreLog {
 public:
  // Drops the steps after `last_step`.
  ScoreLog(std::filesystem::path path, Index last_step);

  // Replaces any earlier entry for that step.
  void add(Index step, const EvaluatedStep& result);
  const std::map<Index, EvaluatedStep>& steps() const { return steps_; }
  // Whether the step has a score that is comparable with the newest score.
  bool competes(Index step) const;
  // The best of the steps for which competes() and `at_hand` are true: the highest score, then the most exact matches,
  // then the latest.
  std::optional<Index> best(const std::function<bool(Index step)>& at_hand) const;

 private:
  void write() const;

  std::filesystem::path path_;
  std::map<Index, EvaluatedStep> steps_;
};

}  // namespace spantrain::inline run
