#include "trainer/run/run_log.h"

#include <chrono>
#include <cmath>
#include <nlohmann/json.hpp>
#include <utility>

#include "core/text.h"
#include "distributed/ranks.h"
#include "trainer/report/settings.h"
#include "trainer/run/tensorboard.h"

namespace spantrain::inline run {
namespace {

constexpr const char* kValidationTag = "validation/loss";
constexpr double kEventSeconds = 1;  // events are written in batches; a resume restores any that a kill loses

double seconds_since_1970() {
  return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

// What TensorBoard shows of a line of metrics.jsonl.
struct LoggedStep {
  Index step = 0;
  double seconds = 0;
  std::vector<TaggedScalar> scalars;
};

LoggedStep read_logged_step(std::string_view line) {
  LoggedStep logged;
  const auto fields = nlohmann::json::parse(line, nullptr, false);
  const auto figure = [&fields](const char* key) {
    return fields.contains(key) && fields[key].is_number() ? fields[key].get<double>() : 0;
  };
  if (figure("step") < 1) return logged;
  logged.step = fields["step"];
  if (figure("tokens_per_s") > 0) logged.seconds = figure("tokens") / figure("tokens_per_s");
  for (const auto& field : fields.items()) {
    if (!field.value().is_number() || field.key() == "step") continue;
    logged.scalars.push_back(
        {field.key() == "validation_loss" ? kValidationTag : "train/" + field.key(), field.value()});
  }
  if (fields.contains("skipped")) logged.scalars.push_back({"train/skipped", 1});
  return logged;
}

std::string evaluation_event(double wall_time, Index step, const EvaluatedStep& result) {
  const TaggedScalar scalars[] = {{"eval/score", result.score}, {"eval/exact", result.exact}};
  return scalar_event(wall_time, step, scalars);
}

std::string validation_event(double wall_time, Index step, double loss) {
  const TaggedScalar scalar{kValidationTag, loss};
  return std::isfinite(loss) ? scalar_event(wall_time, step, {&scalar, 1}) : "";
}

// The logs have no timestamps, so wall times are reconstructed from the steps' durations, ending now.
std::string events_so_far(std::string_view metrics, std::map<Index, EvaluatedStep> evaluated,
                          const std::map<Index, ValidatedStep>& validated) {
  const std::vector<std::string_view> lines = split(metrics, "\n");
  double wall_time = seconds_since_1970();
  for (const std::string_view line : lines) wall_time -= read_logged_step(line).seconds;
  std::string records = validated.contains(0) ? validation_event(wall_time, 0, validated.at(0).loss) : "";
  const auto add_evaluations_up_to = [&](Index step) {
    for (; !evaluated.empty() && evaluated.begin()->first <= step; evaluated.erase(evaluated.begin()))
      records += evaluation_event(wall_time, evaluated.begin()->first, evaluated.begin()->second);
  };
  for (const std::string_view line : lines) {
    const LoggedStep logged = read_logged_step(line);
    if (logged.scalars.empty()) continue;
    add_evaluations_up_to(logged.step - 1);
    wall_time += logged.seconds;
    records += scalar_event(wall_time, logged.step, logged.scalars);
  }
  add_evaluations_up_to(std::numeric_limits<Index>::max());
  return records;
}

}  // namespace

RunLog::RunLog(const std::filesystem::path& run, Index last_step)
    : run_(run),
      metrics_(run / kMetricsFile, last_step),
      scores_(run / kEvaluationsFile, last_step),
      validations_(run / kValidationsFile, last_step) {
  start_events();
}

RunLog::~RunLog() { add_waiting_steps(); }

void RunLog::add_step(const Recipe& recipe, const Cursor& cursor, const StepReport& report, Index peak_bytes) {
  waiting_.push_back({seconds_since_1970(), metrics_.append(recipe, cursor, report, peak_bytes)});
  if (since_events_.seconds() >= kEventSeconds) add_waiting_steps();
}

void RunLog::add_waiting_steps() {
  std::string records;
  for (const WaitingStep& waiting : std::exchange(waiting_, {})) {
    const LoggedStep logged = read_logged_step(waiting.line);
    records += scalar_event(waiting.wall_time, logged.step, logged.scalars);
  }
  if (!records.empty()) add_events(records);
  since_events_ = {};
}

void RunLog::add_validation(Index step, const ValidatedStep& result) {
  validations_.add(step, result);
  if (step > 0) metrics_.add_validation(result.loss);
  add_waiting_steps();
  add_events(validation_event(seconds_since_1970(), step, result.loss));
}

void RunLog::add_evaluation(Index step, const EvaluatedStep& result) {
  add_waiting_steps();
  const bool is_out_of_order = scores_.steps().lower_bound(step) != scores_.steps().end();
  scores_.add(step, result);
  if (is_out_of_order) return start_events();
  add_events(evaluation_event(seconds_since_1970(), step, result));
}

void RunLog::start_events() {
  try {
    const std::string records =
        hyperparameters_event(seconds_since_1970(), recipe_settings(read_bytes(run_ / "recipe.yaml"))) +
        events_so_far(MappedFile(run_ / kMetricsFile).bytes(), scores_.steps(), validations_.steps());
    events_.emplace(start_event_file(run_ / "tensorboard", seconds_since_1970(), records));
  } catch (const std::runtime_error& error) {
    give_up_events(error);
  }
}

void RunLog::add_events(const std::string& records) {
  try {
    if (events_) events_->append(records);
  } catch (const Error& error) {
    give_up_events(error);
  }
}

void RunLog::give_up_events(const std::exception& error) {
  events_.reset();
  tell(fmt::format("warning: {}; this job writes no more TensorBoard events", error.what()));
}

}  // namespace spantrain::inline run
