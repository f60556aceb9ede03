#include "trainer/report/run_record.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <numeric>

#include "config/recipe.h"
#include "core/files.h"
#include "core/text.h"
#include "core/units.h"
#include "trainer/report/expert_load.h"
#include "trainer/report/json_fields.h"

namespace spantrain::inline report {
namespace {

using Json = nlohmann::json;

std::string read_if_there(const std::filesystem::path& path) {
  return std::filesystem::is_regular_file(path) ? read_bytes(path) : "";
}

// Text that is not JSON gives a value without fields.
Json parse(std::string_view text) { return Json::parse(text, nullptr, false); }

Reading largest_load_of(const Json& line) {
  if (!line.contains("expert_load")) return std::nullopt;
  try {
    return largest_load(line["expert_load"].get<ExpertLoads>());
  } catch (const Json::exception&) {
    return std::nullopt;
  }
}

StepRecord step_of(const Json& line) {
  const double tokens = number_in(line, "tokens").value_or(0);
  const double speed = number_in(line, "tokens_per_s").value_or(0);
  return {.step = count_in(line, "step"),
          .tokens = tokens,
          .seconds = speed > 0 ? tokens / speed : 0,
          .loss = number_in(line, "loss"),
          .validation_loss = number_in(line, "validation_loss"),
          .accuracy = number_in(line, "accuracy"),
          .hit_rate = number_in(line, "hit_rate"),
          .lr = number_in(line, "lr"),
          .score = {},
          .largest_load = largest_load_of(line)};
}

void add_steps(std::string_view metrics, std::vector<StageRecord>& stages) {
  for (const std::string_view row : split(metrics, "\n")) {
    const Json line = parse(row);
    if (!line.contains("stage") || !line.contains("loss")) continue;  // not a training step
    const Index index = count_in(line, "stage");
    if (stages.empty() || stages.back().index != index) stages.push_back({index, text_in(line, "stage_name"), 0, {}});
    stages.back().length = std::max(stages.back().length, count_in(line, "length"));
    stages.back().steps.push_back(step_of(line));
  }
}

// None if the recipe is missing or damaged: the report then does without.
std::vector<Stage> planned_stages(const std::string& recipe) {
  try {
    return parse_stored_recipe(recipe, "recipe.yaml").stages;
  } catch (const InputError&) {
    return {};
  }
}

// The measurements of before.json that the run's present recipe asks for.
std::optional<EvaluationRecord> evaluation_before(const std::filesystem::path& run) {
  EvaluationRecord evaluation;
  for (const Json& measurement : list_in(parse(read_if_there(run / "before.json")), "measurements")) {
    if (measurement.contains("scores") && measurement.contains("in_use") && measurement["in_use"] == true)
      evaluation.add(measurement["scores"]);
  }
  return evaluation.empty() ? std::nullopt : std::optional(evaluation);
}

Reading first_validation_loss(const std::filesystem::path& run) {
  const std::string lines = read_if_there(run / "validations.jsonl");
  const Json first = parse(split(lines, "\n").front());
  return number_in(first, "step") == 0 ? number_in(first, "validation_loss") : std::nullopt;
}

// The newest of eval/step-*, but none from beyond `last_step`: a run may have been rewound.
std::optional<EvaluationRecord> evaluation_on_the_way(const std::filesystem::path& folder, Index last_step) {
  constexpr std::string_view kPrefix = "step-";
  Index newest = 0;
  std::filesystem::path found;
  std::error_code missing;
  for (const std::filesystem::path& path : std::filesystem::directory_iterator(folder, missing)) {
    const std::string name = path.filename();
    const Index step = name.starts_with(kPrefix) ? leading_number(name.substr(kPrefix.size())) : 0;
    if (step <= newest || step > last_step || path.has_extension()) continue;
    newest = step;
    found = path;
  }
  if (newest == 0) return std::nullopt;
  std::optional<EvaluationRecord> evaluation = read_evaluation(found);
  if (evaluation) evaluation->step = newest;
  return evaluation;
}

void add_logged_scores(const std::filesystem::path& run, std::vector<StageRecord>& stages) {
  const std::string lines = read_if_there(run / "evaluations.jsonl");
  for (const std::string_view row : split(lines, "\n")) {
    const Json line = parse(row);
    const Index step = count_in(line, "step");
    for (StageRecord& stage : stages) {
      const auto found = std::ranges::lower_bound(stage.steps, step, {}, &StepRecord::step);
      if (found != stage.steps.end() && found->step == step) found->score = number_in(line, "score");
    }
  }
}

}  // namespace

std::optional<EvaluationRecord> read_evaluation(const std::filesystem::path& folder) {
  EvaluationRecord evaluation;
  evaluation.add(parse(read_if_there(folder / "scores.json")));
  return evaluation.empty() ? std::nullopt : std::optional(evaluation);
}

double StageRecord::sum(double StepRecord::*figure) const {
  double total = 0;
  for (const StepRecord& step : steps) total += step.*figure;
  return total;
}

Reading StageRecord::at_end(Reading StepRecord::*figure) const {
  std::vector<double> values;
  for (const StepRecord& step : steps) {
    if (const Reading& value = step.*figure) values.push_back(*value);
  }
  if (values.empty()) return std::nullopt;
  const Index last = ceil_div(std::ssize(values), 10);
  return std::accumulate(values.end() - last, values.end(), 0.0) / static_cast<double>(last);
}

RunReader::RunReader(std::filesystem::path folder)
    : folder_(std::move(folder)), recipe_(read_if_there(folder_ / "recipe.yaml")) {
  for (const Stage& stage : planned_stages(recipe_)) planned_lengths_.push_back(stage.length);
}

std::vector<StageRecord> RunReader::read_stages() {
  if (!std::filesystem::is_regular_file(folder_ / "metrics.jsonl")) return {};
  const MappedFile file(folder_ / "metrics.jsonl");
  if (file.bytes().size() < settled_bytes_) {
    settled_.clear();
    settled_bytes_ = 0;
  }
  const std::string_view fresh = file.bytes().substr(settled_bytes_);
  const std::size_t last_line = fresh.substr(0, fresh.size() - 1).rfind('\n') + 1;
  add_steps(fresh.substr(0, last_line), settled_);
  settled_bytes_ += last_line;

  std::vector<StageRecord> stages = settled_;
  add_steps(fresh.substr(last_line), stages);
  for (StageRecord& stage : stages) {
    if (stage.index < std::ssize(planned_lengths_))
      stage.length = std::max(stage.length, planned_lengths_[stage.index]);
  }
  return stages;
}

RunRecord RunReader::read(bool is_going) {
  RunRecord run{.name = std::filesystem::weakly_canonical(folder_).filename().string(),
                .recipe = recipe_,
                .planned_stages = std::ssize(planned_lengths_),
                .stages = read_stages(),
                .evaluation = {},
                .before = evaluation_before(folder_),
                .first_validation_loss = first_validation_loss(folder_),
                .branched_from = text_in(parse(read_if_there(folder_ / kBranchFile)), "checkpoint")};
  add_logged_scores(folder_, run.stages);
  if (!is_going) run.evaluation = read_evaluation(folder_ / "eval");
  if (!run.evaluation && !run.stages.empty())
    run.evaluation = evaluation_on_the_way(folder_ / "eval", run.stages.back().steps.back().step);
  return run;
}

}  // namespace spantrain::inline report
