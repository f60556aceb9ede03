#include "trainer/run/score_log.h"

#include <nlohmann/json.hpp>

#include "core/error.h"
#include "core/files.h"
#include "trainer/report/json_fields.h"
#include "trainer/run/log_lines.h"

namespace spantrain::inline run {

ScoreLog::ScoreLog(std::filesystem::path path, Index last_step) : path_(std::move(path)) {
  for (const LogLine& line : keep_log_lines(path_, last_step)) {
    const nlohmann::json fields = nlohmann::json::parse(line.text);
    steps_[line.step] = {number_in(fields, "score").value_or(0), number_in(fields, "exact").value_or(0),
                         text_in(fields, "grid")};
  }
}

void ScoreLog::add(Index step, const EvaluatedStep& result) {
  steps_[step] = result;
  write();
}

bool ScoreLog::competes(Index step) const {
  return steps_.contains(step) && steps_.at(step).grid == steps_.rbegin()->second.grid;
}

std::optional<Index> ScoreLog::best(const std::function<bool(Index step)>& at_hand) const {
  const auto merit = [this](Index step) { return std::pair(steps_.at(step).score, steps_.at(step).exact); };
  std::optional<Index> leader;
  for (const auto& [step, result] : steps_) {
    if (!competes(step)) continue;
    if ((!leader || merit(step) >= merit(*leader)) && at_hand(step)) leader = step;
  }
  return leader;
}

void ScoreLog::write() const {
  std::string text;
  for (const auto& [step, result] : steps_) {
    text += fmt::format(R"({{"step": {}, "score": {}, "exact": {}, "grid": {}}})", step, result.score, result.exact,
                        nlohmann::json(result.grid).dump());
    text += '\n';
  }
  write_file(path_, text);
}

}  // namespace spantrain::inline run
