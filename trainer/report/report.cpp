#include "trainer/report/report.h"

#include <fmt/chrono.h>

#include <algorithm>
#include <ctime>
#include <utility>

#include "core/files.h"
#include "core/terminal.h"
#include "core/text.h"
#include "core/units.h"
#include "trainer/report/before_after.h"
#include "trainer/report/markup.h"
#include "trainer/report/page.h"
#include "trainer/report/stage_chart.h"

namespace spantrain::inline report {
namespace {

constexpr std::chrono::seconds kRefreshPause{3};
constexpr int kPausePerCost = 500;  // so refreshing takes about 0.2% of a run at most

std::string headlines(const RunRecord& run) {
  std::string html;
  const auto add = [&](std::string_view label, std::string_view value) {
    html += fmt::format("<div><dt>{}</dt><dd>{}</dd></div>", label, value);
  };
  if (run.evaluation && !run.evaluation->cells.empty()) {
    add("Retrieval score", fmt::format("{:.1f}", run.evaluation->score));
    add("Exact match", fmt::format("{:.1f}", run.evaluation->exact));
  }
  if (!run.stages.empty()) {
    Index longest = 0;
    double tokens = 0;
    double seconds = 0;
    Reading validation_loss;
    for (const StageRecord& stage : run.stages) {
      longest = std::max(longest, stage.length);
      tokens += stage.sum(&StepRecord::tokens);
      seconds += stage.sum(&StepRecord::seconds);
      for (const StepRecord& step : stage.steps) {
        if (step.validation_loss) validation_loss = step.validation_loss;
      }
    }
    add("Last loss", format_loss(run.stages.back().at_end(&StepRecord::loss)));
    if (validation_loss) add("Validation loss", format_loss(validation_loss));
    add("Trained up to", format_length(longest));
    add("Steps", std::to_string(run.stages.back().steps.back().step));
    add("Tokens", format_count(tokens));
    add("Training time", format_duration(seconds));
  }
  return fmt::format("<dl>{}</dl>\n", html);
}

std::string retrieval(const RunRecord& run) {
  if (!run.evaluation) {
    return section("Retrieval", "This run has no evaluation yet. A recipe's <code>eval</code> key asks for one.", "");
  }
  if (run.evaluation->cells.empty()) return "";
  const std::optional<Index> step = run.evaluation->step;
  return section(step ? fmt::format("Retrieval after step {}", *step) : "Retrieval",
                 "The score is the share of expected answers found in a greedy "
                 "prediction; an exact match holds nothing else.",
                 heat_map_svg(run.evaluation->cells));
}

std::string curves(const RunRecord& run) {
  std::string html;
  const auto add = [&](std::string_view title, std::string_view note, Reading StepRecord::*figure, ChartScale scale) {
    const std::string chart = stage_chart(run.stages, figure, scale);
    if (!chart.empty()) html += section(title, note, chart);
  };
  add("Loss by stage",
      "Cross-entropy of the supervised tokens, on a logarithmic scale. Short stages are widened; where steps are "
      "merged, the line "
      "is their mean and the shade their range.",
      &StepRecord::loss, ChartScale::logarithmic);
  const std::string at_start =
      run.first_validation_loss ? fmt::format(" At step 0 it was {}.", format_loss(run.first_validation_loss)) : "";
  add("Validation loss", "The same on <code>data.validation</code>, which is not trained on." + at_start,
      &StepRecord::validation_loss, ChartScale::logarithmic);
  add("Routing hit rate", "How often the spans that the router chose held the needle.", &StepRecord::hit_rate,
      ChartScale::share);
  add("Accuracy", "How often the likeliest token was the answer's next one.", &StepRecord::accuracy, ChartScale::share);
  add("Expert load", "The busiest expert's tokens over the mean of its layer; 1 is even.", &StepRecord::largest_load,
      ChartScale::logarithmic);
  return html;
}

std::string stage_row(const StageRecord& stage) {
  const double tokens = stage.sum(&StepRecord::tokens);
  const double seconds = stage.sum(&StepRecord::seconds);
  std::string html = fmt::format("<tr><td><span>{}</span>{}</td>", stage.index, escape_markup(stage.name));
  for (const std::string& cell :
       {format_length(stage.length), std::to_string(stage.steps.size()), format_count(tokens),
        seconds > 0 ? format_count(tokens / seconds) : kNoValue, format_duration(seconds),
        format_loss(stage.at_end(&StepRecord::loss)), format_share(stage.at_end(&StepRecord::hit_rate))}) {
    html += fmt::format("<td>{}</td>", cell);
  }
  return html + "</tr>\n";
}

std::string stage_table(const RunRecord& run) {
  if (run.stages.empty()) return section("Stages", "No step has been logged yet.", "");
  std::string html =
      "<table><tr><th>Stage</th><th>Length</th><th>Steps</th><th>Tokens</th><th>Tokens/s</th><th>Time</th>"
      "<th>Last loss</th><th>Hit rate</th></tr>\n";
  for (const StageRecord& stage : run.stages) html += stage_row(stage);
  return section("Stages", "Loss and hit rate are means over the last tenth of a stage.", html + "</table>");
}

std::string recipe(const RunRecord& run) {
  if (run.recipe.empty()) return "";
  return section(
      "Recipe", "With every default filled in.",
      fmt::format("<details><summary>recipe.yaml</summary><pre>{}</pre></details>", escape_markup(run.recipe)));
}

// A job that is killed leaves this page behind, so it says when it was written.
std::string going_note(const RunRecord& run) {
  const std::string place =
      run.stages.empty() || run.planned_stages == 0
          ? ""
          : fmt::format(" stage {} (the last is {})", run.stages.back().index, run.planned_stages - 1);
  return fmt::format("<p class=\"going\"><b>Running</b>{}, as of {:%F %T} UTC. This page reloads itself.</p>\n", place,
                     fmt::gmtime(std::time(nullptr)));
}

std::string branch_note(const RunRecord& run) {
  if (run.branched_from.empty()) return "";
  return fmt::format("<p class=\"going\">Branched from {}</p>\n", escape_markup(run.branched_from));
}

std::string page_of(const RunRecord& run, bool is_going) {
  constexpr std::string_view kReload = "<meta http-equiv=\"refresh\" content=\"5\">\n";
  return whole_page("spantrain run", run.name, is_going ? kReload : "",
                    (is_going ? going_note(run) : "") + branch_note(run) + headlines(run) + before_and_after(run) +
                        retrieval(run) + curves(run) + stage_table(run) + continuation_section(run) + recipe(run));
}

}  // namespace

void write_report(const std::filesystem::path& run_folder) {
  write_file(run_folder / "report.html", page_of(read_run(run_folder), false));
}

LiveReport::LiveReport(std::filesystem::path run_folder) : folder_(std::move(run_folder)) {}

LiveReport::~LiveReport() = default;

void LiveReport::refresh(std::chrono::steady_clock::time_point now) {
  using Clock = std::chrono::steady_clock;
  if (now < due_) return;
  const Clock::time_point start = Clock::now();
  try {
    if (!reader_) reader_ = std::make_unique<RunReader>(folder_);
    write_file(folder_ / "report.html", page_of(reader_->read(true), true));
  } catch (const std::exception& error) {
    if (!std::exchange(has_warned_, true))
      log_line(fmt::format("warning: the report is not current: {}", error.what()));
  }
  // Use the lower of the last two write times, so that one slow write does not delay refreshes for long.
  const Clock::duration cost = Clock::now() - start;
  due_ = now + std::max<Clock::duration>(kRefreshPause, kPausePerCost * std::min(cost, last_cost_));
  last_cost_ = cost;
}

}  // namespace spantrain::inline report
