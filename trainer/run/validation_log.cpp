#include "trainer/run/validation_log.h"

#include <cmath>

#include "core/files.h"
#include "trainer/report/json_fields.h"
#include "trainer/run/log_lines.h"

namespace spantrain::inline run {

ValidationLog::ValidationLog(std::filesystem::path path, Index last_step) : path_(std::move(path)) {
  for (const LogLine& line : keep_log_lines(path_, last_step)) {
    const nlohmann::json fields = nlohmann::json::parse(line.text);
    steps_[line.step] = {number_in(fields, "validation_loss").value_or(NAN), text_in(fields, "rows")};
  }
}

void ValidationLog::add(Index step, const ValidatedStep& result) {
  steps_[step] = result;
  std::string text;
  for (const auto& [number, logged] : steps_) {
    const nlohmann::ordered_json line = {{"step", number}, {"validation_loss", logged.loss}, {"rows", logged.rows}};
    text += line.dump() + "\n";
  }
  write_file(path_, text);
}

bool ValidationLog::competes(Index step) const {
  return steps_.contains(step) && steps_.at(step).rows == steps_.rbegin()->second.rows;
}

std::optional<Index> ValidationLog::best(const std::function<bool(Index step)>& at_hand) const {
  std::optional<Index> leader;
  for (const auto& [step, result] : steps_) {
    if (!competes(step) || !std::isfinite(result.loss)) continue;
    if ((!leader || result.loss <= steps_.at(*leader).loss) && at_hand(step)) leader = step;
  }
  return leader;
}

}  // namespace spantrain::inline run
