#include "trainer/report/comparison.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "core/files.h"
#include "core/text.h"
#include "core/units.h"
#include "trainer/report/markup.h"
#include "trainer/report/overlay_chart.h"
#include "trainer/report/page.h"
#include "trainer/report/run_record.h"
#include "trainer/report/settings.h"

namespace spantrain::inline report {
namespace {

namespace fs = std::filesystem;
using Runs = std::vector<RunRecord>;

constexpr std::string_view kComparisonMark = "<meta name=\"generator\" content=\"spantrain compare\">\n";

void check_page_is_free(const fs::path& page) {
  std::error_code absent;
  require(!fs::is_directory(page, absent), "--out {} is a folder; name a file, such as comparison.html", page.string());
  if (!fs::is_regular_file(page, absent) || fs::is_empty(page)) return;
  require(MappedFile(page).bytes().substr(0, 1024).find(kComparisonMark) != std::string_view::npos,
          "--out {} holds something other than an earlier comparison; name another file", page.string());
}

RunRecord read_compared(const fs::path& folder) {
  std::error_code absent;
  require(fs::exists(folder, absent), "{} does not exist", folder.string());
  const bool is_run = fs::exists(folder / "recipe.yaml", absent) || fs::exists(folder / "metrics.jsonl", absent);
  RunRecord run = read_run(folder);
  if (!is_run) run.evaluation = read_evaluation(folder);
  require(is_run || run.evaluation.has_value(),
          "{} holds neither a run's metrics.jsonl nor an evaluation's scores.json; name the --out of train or eval",
          folder.string());
  return run;
}

// Runs whose folders have one name go by their paths.
Runs read_all(std::span<const fs::path> folders) {
  Runs runs;
  std::multiset<std::string> names;
  for (const fs::path& folder : folders) names.insert(runs.emplace_back(read_compared(folder)).name);
  for (std::size_t number = 0; number < runs.size(); ++number) {
    if (names.count(runs[number].name) > 1) runs[number].name = folders[number].string();
  }
  return runs;
}

std::string run_label(const Runs& runs, Index number) {
  return fmt::format(R"({} class="key" viewBox="0 0 22 8"><path d="M0 4H22"/></svg>{})",
                     open_run_element("svg", number), escape_markup(runs[number].name));
}

// A table with a column for each run. Its rows come in the order in which they were first named.
class SideBySide {
 public:
  explicit SideBySide(const Runs& runs) : runs_(runs) {}

  // `html` goes in the run's column. Among the cells of a row that have a `merit`, the highest are marked.
  void set(const std::string& label, Index run, std::string html, Reading merit = {}) {
    auto row = std::ranges::find(rows_, label, &Row::label);
    if (row == rows_.end()) row = rows_.insert(row, {label, std::vector<Cell>(runs_.size())});
    row->cells[run] = {std::move(html), merit};
  }

  // Compares only the runs that have any cell.
  void keep_differences() {
    std::vector<Index> present;
    for (Index run = 0; run < std::ssize(runs_); ++run) {
      if (std::ranges::any_of(rows_, [run](const Row& row) { return row.cells[run].html.has_value(); }))
        present.push_back(run);
    }
    std::erase_if(rows_, [&present](const Row& row) {
      return std::ranges::all_of(present, [&](Index run) { return row.cells[run].html == row.cells[present[0]].html; });
    });
  }

  bool empty() const { return rows_.empty(); }

  // Nothing, if there is no row.
  std::string as_section(std::string_view title, std::string_view note, std::string_view style = "") const {
    if (empty()) return "";
    std::string html = fmt::format("<table class=\"runs {}\" style=\"--runs:{}\"><tr><th></th>", style, runs_.size());
    for (Index run = 0; run < std::ssize(runs_); ++run) html += fmt::format("<th>{}</th>", run_label(runs_, run));
    html += "</tr>\n";
    for (const Row& row : rows_) html += fmt::format("<tr><td>{}</td>{}</tr>\n", escape_markup(row.label), row.html());
    return section(title, note, html + "</table>");
  }

 private:
  struct Cell {
    std::optional<std::string> html;
    Reading merit;
  };

  struct Row {
    std::string label;
    std::vector<Cell> cells;

    std::string html() const {
      const Cell& best = *std::ranges::max_element(cells, {}, &Cell::merit);
      const bool has_worse = std::ranges::any_of(cells, [&](const Cell& c) { return c.merit && c.html != best.html; });
      std::string all;
      for (const Cell& cell : cells) {
        const bool is_best = has_worse && cell.html == best.html;
        all += fmt::format("<td{}>{}</td>", is_best ? " class=\"best\"" : "", cell.html.value_or(kNoValue));
      }
      return all;
    }
  };

  const Runs& runs_;
  std::vector<Row> rows_;
};

Curve curve_of_steps(const RunRecord& run, Reading StepRecord::*figure) {
  Curve curve;
  if (figure == &StepRecord::validation_loss && run.first_validation_loss)
    curve.push_back({0, *run.first_validation_loss});
  for (const StageRecord& stage : run.stages) {
    for (const StepRecord& step : stage.steps) {
      if (const Reading& value = step.*figure) curve.push_back({static_cast<double>(step.step), *value});
    }
  }
  return curve;
}

void add_training(const RunRecord& run, Index number, SideBySide& table) {
  if (run.stages.empty()) return;
  double tokens = 0;
  double seconds = 0;
  for (const StageRecord& stage : run.stages) {
    tokens += stage.sum(&StepRecord::tokens);
    seconds += stage.sum(&StepRecord::seconds);
  }
  const StageRecord& last = run.stages.back();
  table.set("Steps", number, fmt::format("{} to {}", run.stages.front().steps.front().step, last.steps.back().step));
  table.set("Tokens", number, format_count(tokens));
  table.set("Training time", number, format_duration(seconds));
  table.set("Last loss", number, format_loss(last.at_end(&StepRecord::loss)));
  if (const Reading rate = last.at_end(&StepRecord::hit_rate)) table.set("Last hit rate", number, format_share(rate));
  if (const Curve losses = curve_of_steps(run, &StepRecord::validation_loss); !losses.empty())
    table.set("Validation loss", number, format_loss(losses.back().value));
  if (!run.branched_from.empty()) table.set("Branched from", number, escape_markup(run.branched_from));
}

std::string training_section(const Runs& runs) {
  SideBySide table(runs);
  for (Index run = 0; run < std::ssize(runs); ++run) add_training(runs[run], run, table);
  return table.as_section("Training", "The last loss and hit rate are means over the last tenth of the last stage.");
}

// A table of what `add` sets for each run that has an evaluation.
SideBySide of_evaluations(const Runs& runs, void (*add)(const EvaluationRecord&, Index run, SideBySide&)) {
  SideBySide table(runs);
  for (Index run = 0; run < std::ssize(runs); ++run) {
    if (runs[run].evaluation) add(*runs[run].evaluation, run, table);
  }
  return table;
}

void add_scores(const EvaluationRecord& evaluation, Index run, SideBySide& table) {
  const auto add_score = [&](const std::string& label, double score) {
    table.set(label, run, fmt::format("{:.1f}", score), score);
  };
  if (evaluation.step) table.set("Evaluated on the way, at step", run, std::to_string(*evaluation.step));
  if (!evaluation.cells.empty()) {
    add_score("Retrieval score", evaluation.score);
    add_score("Exact match", evaluation.exact);
  }
  for (const auto& [key, sum] : needles_by_length(evaluation))
    add_score(fmt::format("{} at {}", key.first, format_length(key.second)), sum.mean());
  for (const TextScore& text : evaluation.text)
    table.set("Perplexity at " + format_length(text.length), run, fmt::format("{:.2f}", text.perplexity()), -text.loss);
}

void add_measurement_settings(const EvaluationRecord& evaluation, Index run, SideBySide& table) {
  for (const auto& [key, text] : evaluation.settings) table.set(key, run, escape_markup(text));
}

void add_continuations(const EvaluationRecord& evaluation, Index run, SideBySide& table) {
  for (const Continuation& each : evaluation.continuations) table.set(each.prompt, run, escape_markup(each.text));
}

std::string scores_sections(const Runs& runs) {
  SideBySide settings = of_evaluations(runs, add_measurement_settings);
  settings.keep_differences();
  return of_evaluations(runs, add_scores).as_section("Scores", "The best of each row is bold.") +
         settings.as_section("Evaluation settings that differ",
                             "Scores are comparable only if they were measured on the same samples.");
}

std::string settings_section(const Runs& runs) {
  SideBySide table(runs);
  Index recipes = 0;
  for (Index run = 0; run < std::ssize(runs); ++run) {
    const nlohmann::ordered_json settings = recipe_settings(runs[run].recipe);
    recipes += settings.empty() ? 0 : 1;
    for (const auto& item : settings.items()) table.set(item.key(), run, escape_markup(setting_text(item.value())));
  }
  if (recipes < 2) return "";
  table.keep_differences();
  constexpr std::string_view kTitle = "Settings that differ";
  if (table.empty()) return section(kTitle, "The recipes are the same.", "");
  return table.as_section(kTitle, "From the resolved recipes. A stage shows only the keys that it overrides.");
}

std::string curve_sections(const Runs& runs) {
  std::string legend;
  for (Index run = 0; run < std::ssize(runs); ++run) {
    if (!runs[run].stages.empty()) legend += fmt::format("<span class=\"legend\">{}</span>", run_label(runs, run));
  }
  std::string html;
  const auto add = [&](std::string_view title, Reading StepRecord::*figure) {
    std::vector<Curve> all;
    for (const RunRecord& run : runs) all.push_back(curve_of_steps(run, figure));
    // A lone final score is in the table already.
    const auto has_several = [](const Curve& curve) { return curve.size() > 1; };
    if (figure == &StepRecord::score && std::ranges::none_of(all, has_several)) return;
    if (const std::string chart = overlay_chart(all); !chart.empty()) html += section(title, legend, chart);
  };
  add("Loss", &StepRecord::loss);
  add("Validation loss", &StepRecord::validation_loss);
  add("Retrieval score", &StepRecord::score);
  add("Routing hit rate", &StepRecord::hit_rate);
  add("Accuracy", &StepRecord::accuracy);
  add("Learning rate", &StepRecord::lr);
  return html;
}

}  // namespace

void write_comparison(std::span<const fs::path> folders, const fs::path& page) {
  check_page_is_free(page);
  const Runs runs = read_all(folders);
  std::vector<std::string> names;
  for (const RunRecord& run : runs) names.push_back(run.name);
  const std::string title = runs.size() <= 3 ? join(names, ", ") : fmt::format("{} runs", runs.size());
  const std::string continuations =
      of_evaluations(runs, add_continuations).as_section("Continuations", "Greedy, for each prompt.", "prose");
  write_file(page, whole_page("spantrain comparison", title, kComparisonMark,
                              settings_section(runs) + scores_sections(runs) + training_section(runs) +
                                  curve_sections(runs) + continuations));
}

}  // namespace spantrain::inline report
