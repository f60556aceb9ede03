// Reads a run folder for the report. A run can be killed at any moment, so a file may be missing or a line cut off.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "trainer/report/score_record.h"

namespace spantrain::inline report {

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
  Reading lr;
  Reading score;         // of the evaluation after this step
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

struct RunRecord {
  std::string name;
  std::string recipe;
  Index planned_stages = 0;
  std::vector<StageRecord> stages;
  std::optional<EvaluationRecord> evaluation;
  std::optional<EvaluationRecord> before;  // of the model that a fine-tune started from
  Reading first_validation_loss;           // at step 0
  std::string branched_from;               // a checkpoint's path, if the run is a branch
};

// Where a branch records its checkpoint.
inline constexpr const char* kBranchFile = "branch.json";

// What the folder's scores.json holds, if anything.
std::optional<EvaluationRecord> read_evaluation(const std::filesystem::path& folder);

// Reads a run folder repeatedly. Each read parses only the new lines of metrics.jsonl.
class RunReader {
 public:
  explicit RunReader(std::filesystem::path folder);

  // If the run `is_going`, or has no final evaluation, the record holds its newest intermediate evaluation.
  RunRecord read(bool is_going);

 private:
  std::vector<StageRecord> read_stages();

  std::filesystem::path folder_;
  std::string recipe_;
  std::vector<Index> planned_lengths_;  // by stage
  // Without the file's last line, which may be unfinished or still gain a validation loss.
  std::vector<StageRecord> settled_;
  std::size_t settled_bytes_ = 0;
};

// Reads a run that is not in progress.
inline RunRecord read_run(const std::filesystem::path& folder) { return RunReader(folder).read(false); }

}  // namespace spantrain::inline report
