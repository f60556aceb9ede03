#include "trainer/report/before_after.h"

#include <fmt/format.h>

#include <map>

#include "core/text.h"
#include "trainer/report/markup.h"
#include "trainer/report/position_chart.h"

namespace spantrain::inline report {
namespace {

constexpr const char* kNotMeasured = "<i>not measured</i>";

template <class Value>
struct Compared {
  std::optional<Value> before;
  std::optional<Value> after;

  const Value& either() const { return after ? *after : before.value(); }
};

// `read` turns an evaluation into a map. The result has the keys of both evaluations.
template <class Key, class Value>
std::map<Key, Compared<Value>> compare(const RunRecord& run, std::map<Key, Value> (*read)(const EvaluationRecord&)) {
  std::map<Key, Compared<Value>> rows;
  for (const auto& [key, value] : read(run.before.value_or(EvaluationRecord()))) rows[key].before = value;
  for (const auto& [key, value] : read(run.evaluation.value_or(EvaluationRecord()))) rows[key].after = value;
  return rows;
}

std::string heading_cells(const RunRecord& run) {
  const bool is_on_the_way = run.evaluation && run.evaluation->step;
  return fmt::format("{}<th>After{}</th>", run.before ? "<th>Before</th>" : "",
                     is_on_the_way ? fmt::format(" step {}", *run.evaluation->step) : "");
}

template <class Value, class Format>
std::string value_cells(const RunRecord& run, const Compared<Value>& row, Format format) {
  const auto cell = [&format](const std::optional<Value>& value) {
    return fmt::format("<td>{}</td>", value ? format(*value) : kNotMeasured);
  };
  return (run.before ? cell(row.before) : "") + cell(row.after);
}

std::map<Index, TextScore> text_by_length(const EvaluationRecord& evaluation) {
  std::map<Index, TextScore> scores;
  for (const TextScore& score : evaluation.text) scores[score.length] = score;
  return scores;
}

std::string perplexity_change(const Compared<TextScore>& row) {
  if (!row.before || !row.after) return "<td></td>";
  return fmt::format("<td>{:+.1f}%</td>", 100 * std::expm1(row.after->loss - row.before->loss));
}

std::string text_sections(const RunRecord& run) {
  std::string rows;
  std::string charts;
  for (const auto& [length, row] : compare(run, text_by_length)) {
    const auto format = [](const TextScore& score) { return fmt::format("{:.2f}", score.perplexity()); };
    rows += fmt::format("<tr><td>{}</td><td>{}</td>{}{}</tr>\n", format_length(length), row.either().samples,
                        value_cells(run, row, format), run.before ? perplexity_change(row) : "");
    charts += position_chart(length, row.before.value_or(TextScore()).by_position,
                             row.after.value_or(TextScore()).by_position);
  }
  if (rows.empty()) return "";
  return section("Perplexity", "On consecutive pieces of the text of <code>eval.text</code>. Lower is better.",
                 fmt::format("<table><tr><th>Length</th><th>Samples</th>{}{}</tr>\n{}</table>", heading_cells(run),
                             run.before ? "<th>Change</th>" : "", rows)) +
         section("Loss by position",
                 "The mean cross-entropy of the tokens in each range of positions. A rise towards the end means that "
                 "the model does not cope with that much context.",
                 charts);
}

// Without an evaluation from before, the heat map says it all.
std::string needle_section(const RunRecord& run) {
  if (!run.before) return "";
  const auto format = [](const NeedleSum& sum) { return fmt::format("{:.1f}", sum.mean()); };
  std::string rows;
  for (const auto& [key, row] : compare(run, needles_by_length)) {
    rows += fmt::format("<tr><td>{}</td><td>{}</td><td>{}</td>{}</tr>\n", escape_markup(key.first),
                        format_length(key.second), row.either().samples, value_cells(run, row, format));
  }
  if (rows.empty()) return "";
  return section("Needle scores", "From 0 to 100, over all depths. Both models answer the same samples.",
                 fmt::format("<table><tr><th>Task</th><th>Length</th><th>Samples</th>{}</tr>\n{}</table>",
                             heading_cells(run), rows));
}

std::map<std::string, std::string> text_by_prompt(const EvaluationRecord& evaluation) {
  std::map<std::string, std::string> texts;
  for (const Continuation& continuation : evaluation.continuations) texts[continuation.prompt] = continuation.text;
  return texts;
}

}  // namespace

// In the recipe's order.
std::string continuation_section(const RunRecord& run) {
  auto unshown = compare(run, text_by_prompt);
  std::string rows;
  for (const std::optional<EvaluationRecord>& evaluation : {run.evaluation, run.before}) {
    if (!evaluation) continue;
    for (const Continuation& continuation : evaluation->continuations) {
      const auto row = unshown.extract(continuation.prompt);
      if (row.empty()) continue;
      rows += fmt::format("<tr><td>{}</td>{}</tr>\n", escape_markup(row.key()),
                          value_cells(run, row.mapped(), escape_markup));
    }
  }
  if (rows.empty()) return "";
  return section(
      "Continuations", "Greedy continuations of <code>eval.prompts</code>.",
      fmt::format("<table class=\"prose\"><tr><th>Prompt</th>{}</tr>\n{}</table>", heading_cells(run), rows));
}

std::string before_and_after(const RunRecord& run) { return text_sections(run) + needle_section(run); }

}  // namespace spantrain::inline report
