#include "trainer/eval/scores.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <vector>

#include "core/terminal.h"
#include "core/text.h"
#include "data/tasks/task.h"
#include "trainer/report/heat_map.h"
#include "trainer/report/settings.h"

namespace spantrain::inline eval {
namespace {

constexpr Index kScoresVersion = 1;  // a file without a version has the same fields, but no settings

nlohmann::json stats_fields(const ScoreStats& stats) {
  return {{"samples", stats.samples()},
          {"score", stats.score()},
          {"exact", stats.exact()},
          {"routing_misses", stats.routing_misses()},
          {"reading_misses", stats.reading_misses()}};
}

nlohmann::json text_fields(const TextScore& score) {
  nlohmann::json fields = {
      {"length", score.length}, {"samples", score.samples}, {"loss", score.loss}, {"perplexity", score.perplexity()}};
  for (const PositionLoss& range : score.by_position)
    fields["by_position"].push_back({{"from", range.from}, {"to", range.to}, {"loss", range.loss}});
  return fields;
}

std::map<std::pair<std::string, Index>, ScoreStats> stats_by_task_and_length(const Scores& scores) {
  std::map<std::pair<std::string, Index>, ScoreStats> rows;
  for (const auto& [key, stats] : scores.cells) rows[{key.task, key.length}].add(stats);
  return rows;
}

struct RulerAverage {
  Index length = 0;
  Index samples = 0;
  double score = 0;
  double exact = 0;
};

// At each length that has all of RULER's tasks. Every task counts alike, whatever its number of samples.
std::vector<RulerAverage> ruler_averages(const Scores& scores) {
  const std::vector<std::string>& tasks = ruler_task_names();
  std::map<Index, std::vector<ScoreStats>> by_length;
  for (const auto& [row, stats] : stats_by_task_and_length(scores)) {
    if (std::ranges::count(tasks, row.first) > 0) by_length[row.second].push_back(stats);
  }
  std::vector<RulerAverage> averages;
  for (const auto& [length, of_tasks] : by_length) {
    if (of_tasks.size() < tasks.size()) continue;
    RulerAverage sum{length};
    for (const ScoreStats& stats : of_tasks)
      sum = {length, sum.samples + stats.samples(), sum.score + stats.score(), sum.exact + stats.exact()};
    const auto count = static_cast<double>(tasks.size());
    averages.push_back({length, sum.samples, sum.score / count, sum.exact / count});
  }
  return averages;
}

std::string task_table(const Scores& scores) {
  std::string text = fmt::format("{:<18} {:>7} {:>8} {:>6} {:>6} {:>15} {:>15}\n", "task", "length", "samples", "score",
                                 "exact", "routing misses", "reading misses");
  const auto add_line = [&](std::string_view task, std::string_view length, const ScoreStats& stats) {
    text += fmt::format("{:<18} {:>7} {:>8} {:>6.1f} {:>6.1f} {:>15} {:>15}\n", printable_line(task), length,
                        stats.samples(), stats.score(), stats.exact(), stats.routing_misses(), stats.reading_misses());
  };
  for (const auto& [row, stats] : stats_by_task_and_length(scores))
    add_line(row.first, format_length(row.second), stats);
  add_line("all", "", scores.total());
  for (const RulerAverage& average : ruler_averages(scores)) {
    text += fmt::format("{:<18} {:>7} {:>8} {:>6.1f} {:>6.1f}\n", "RULER average", format_length(average.length),
                        average.samples, average.score, average.exact);
  }
  if (!scores.wording.empty()) text += fmt::format("wording: {}\n", printable_line(scores.wording));
  return text;
}

std::string text_table(const std::vector<TextScore>& scores) {
  std::string text = fmt::format("{:<18} {:>7} {:>8} {:>8} {:>11}\n", "", "length", "samples", "loss", "perplexity");
  for (const TextScore& score : scores) {
    text += fmt::format("{:<18} {:>7} {:>8} {:>8.4f} {:>11.2f}\n", "text", format_length(score.length), score.samples,
                        score.loss, score.perplexity());
  }
  return text;
}

}  // namespace

void ScoreStats::add(const ScoreStats& other) {
  samples_ += other.samples_;
  score_sum_ += other.score_sum_;
  exact_sum_ += other.exact_sum_;
  routing_misses_ += other.routing_misses_;
  reading_misses_ += other.reading_misses_;
}

ScoreStats ScoreStats::of_sample(double ruler_score, bool exact_match, std::optional<MissKind> miss) {
  ScoreStats stats;
  stats.samples_ = 1;
  stats.score_sum_ = ruler_score;
  stats.exact_sum_ = exact_match ? 1 : 0;
  stats.routing_misses_ = miss == MissKind::routing ? 1 : 0;
  stats.reading_misses_ = miss == MissKind::reading ? 1 : 0;
  return stats;
}

ScoreStats Scores::total() const {
  ScoreStats sum;
  for (const auto& [key, stats] : cells) sum.add(stats);
  return sum;
}

std::string Scores::json() const {
  nlohmann::json result = cells.empty() ? nlohmann::json::object() : stats_fields(total());
  result["version"] = kScoresVersion;
  result["settings"] = json_of(settings);
  if (!wording.empty()) result["wording"] = wording;
  for (const auto& [key, stats] : cells) {
    nlohmann::json& cell = result["cells"].emplace_back(stats_fields(stats));
    cell.update({{"task", key.task}, {"length", key.length}, {"depth", key.depth}});
  }
  for (const RulerAverage& average : ruler_averages(*this))
    result["ruler_average"].push_back({{"length", average.length}, {"score", average.score}, {"exact", average.exact}});
  for (const TextScore& score : text) result["text"].push_back(text_fields(score));
  for (const Continuation& continuation : continuations)
    result["continuations"].push_back({{"prompt", continuation.prompt}, {"text", continuation.text}});
  return printable(result.dump(2, ' ', false, nlohmann::json::error_handler_t::replace)) + "\n";
}

std::string Scores::heat_map() const {
  std::vector<HeatMapCell> list;
  list.reserve(cells.size());
  for (const auto& [key, stats] : cells) {
    const std::string label = wording.empty() ? key.task : fmt::format("{} ({})", key.task, wording);
    list.push_back({label, key.length, key.depth, stats.samples(), stats.score(), stats.exact(), stats.routing_misses(),
                    stats.reading_misses()});
  }
  return heat_map_svg(list);
}

std::string Scores::summary() const {
  std::vector<std::string> parts;
  if (!cells.empty()) parts.push_back(fmt::format("score {:.1f}", total().score()));
  for (const TextScore& score : text)
    parts.push_back(fmt::format("perplexity {:.2f} at {}", score.perplexity(), format_length(score.length)));
  return parts.empty() ? "continued the prompts" : join(parts, ", ");
}

std::string Scores::table() const {
  const char* gap = cells.empty() || text.empty() ? "" : "\n";
  return (cells.empty() ? "" : task_table(*this)) + gap + (text.empty() ? "" : text_table(text));
}

}  // namespace spantrain::inline eval
