// What a run folder tells of its run. A file may be missing and a line cut off: a run can end at any moment.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "trainer/report/heat_map.h"

namespace spantrain {

// A figure of one step, if that step has it.
using Reading = std::optional<double>;

struct StepRecord {
  Index step = 0;
  double tokens = 0;
  double seconds = 0;
  Reading loss;
  Reading validation_loss;
  Reading accuracy;
  Reading hit_rate;
  Reading largest_load;  // of an expert, over its layer's mean
};

struct StageRecord {
  Index index = 0;
  std::string name;
  Index length = 0;               // the recipe's; without a recipe, the longest that a step drew
  std::vector<StepRecord> steps;  // at least one

  double sum(double StepRecord::*figure) const;
  // The mean over the last tenth of the steps that have the figure, as one step's is noisy.
  Reading at_end(Reading StepRecord::*figure) const;
};

struct EvaluationRecord {
  double score = 0;
  double exact = 0;
  std::vector<HeatMapCell> cells;
};

struct RunRecord {
  std::string name;
  std::string recipe;
  std::vector<StageRecord> stages;
  std::optional<EvaluationRecord> evaluation;
};

RunRecord read_run(const std::filesystem::path& folder);

}  // namespace spantrain
