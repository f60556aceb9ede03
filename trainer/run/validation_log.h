// validations.jsonl: each validation loss. Unlike metrics.jsonl it has step 0, and says which losses can be compared.
#pragma once

#include <filesystem>
#include <functional>
#include <map>
#include <optional>
#include <string>

#include "core/index.h"

namespace spantrain::inline run {

struct ValidatedStep {
  double loss = 0;
  std::string rows;  // identifies the validation rows; only losses on the same rows are comparable
};

class ValidationLog {
 public:
  // Drops the steps after `last_step`.
  ValidationLog(std::filesystem::path path, Index last_step);

  // Replaces any earlier entry for that step.
  void add(Index step, const ValidatedStep& result);
  const std::map<Index, ValidatedStep>& steps() const { return steps_; }
  // Whether the step has a loss that is comparable with the newest loss.
  bool competes(Index step) const;
  // The best of the steps for which competes() and `at_hand` are true: the lowest finite loss, then the latest.
  std::optional<Index> best(const std::function<bool(Index step)>& at_hand) const;

 private:
  std::filesystem::path path_;
  std::map<Index, ValidatedStep> steps_;
};

}  // namespace spantrain::inline run
