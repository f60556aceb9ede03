#include "trainer/report/score_record.h"

#include "trainer/report/json_fields.h"
#include "trainer/report/settings.h"

namespace spantrain::inline report {

void EvaluationRecord::add(const nlohmann::json& scores) {
  const auto figure = [](const nlohmann::json& object, const char* key) { return number_in(object, key).value_or(0); };
  score = figure(scores, "score");
  exact = figure(scores, "exact");
  const std::string wording = text_in(scores, "wording");
  for (const nlohmann::json& cell : list_in(scores, "cells")) {
    cells.push_back({text_in(cell, "task") + (wording.empty() ? "" : " (" + wording + ")"), count_in(cell, "length"),
                     figure(cell, "depth"), count_in(cell, "samples"), figure(cell, "score"), figure(cell, "exact"),
                     count_in(cell, "routing_misses"), count_in(cell, "reading_misses")});
  }
  for (const nlohmann::json& item : list_in(scores, "text")) {
    text.push_back({count_in(item, "length"), count_in(item, "samples"), figure(item, "loss"), {}});
    for (const nlohmann::json& range : list_in(item, "by_position"))
      text.back().by_position.push_back({count_in(range, "from"), count_in(range, "to"), figure(range, "loss")});
  }
  for (const nlohmann::json& item : list_in(scores, "continuations"))
    continuations.push_back({text_in(item, "prompt"), text_in(item, "text")});
  if (!scores.contains("settings")) return;
  const nlohmann::ordered_json flat = flat_settings(scores["settings"]);
  for (const auto& item : flat.items()) settings.emplace_back(item.key(), setting_text(item.value()));
}

std::map<std::pair<std::string, Index>, NeedleSum> needles_by_length(const EvaluationRecord& evaluation) {
  std::map<std::pair<std::string, Index>, NeedleSum> sums;
  for (const HeatMapCell& cell : evaluation.cells) {
    if (cell.samples == 0) continue;
    NeedleSum& sum = sums[{cell.task, cell.length}];
    sum.samples += cell.samples;
    sum.scores += cell.score * static_cast<double>(cell.samples);
  }
  return sums;
}

}  // namespace spantrain::inline report
