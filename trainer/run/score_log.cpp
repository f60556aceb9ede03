#include "trainer/run/score_log.h"

#include <nlohmann/json.hpp>

#include "core/files.h"
#include "core/text.h"

namespace spantrain {

ScoreLog::ScoreLog(std::filesystem::path path, Index last_step) : path_(std::move(path)) {
  if (!std::filesystem::exists(path_)) return;
  const std::string text = read_bytes(path_);
  for (const std::string_view line : split(text, "\n")) {
    try {
      const nlohmann::json fields = nlohmann::json::parse(line);
      const Index step = fields.at("step");
      if (step <= last_step) steps_[step] = {fields.at("score"), fields.at("exact"), fields.at("grid")};
    } catch (const nlohmann::json::exception&) {
      continue;  // an empty or a damaged line costs only its own step
    }
  }
  write();
}

void ScoreLog::add(Index step, const EvaluatedStep& result) {
  steps_[step] = result;
  write();
}

std::optional<Index> ScoreLog::best(const std::function<bool(Index step)>& at_hand) const {
  const auto merit = [this](Index step) { return std::pair(steps_.at(step).score, steps_.at(step).exact); };
  std::optional<Index> leader;
  for (const auto& [step, result] : steps_) {
    if (result.grid != steps_.rbegin()->second.grid) continue;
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

}  // namespace spantrain
