#include "trainer/run/progress.h"

#include <algorithm>

#include "core/terminal.h"
#include "core/units.h"

namespace spantrain::inline run {
namespace {

constexpr double kLiveSeconds = 0.5;
constexpr double kLogSeconds = 5;
constexpr Index kStageBarWidth = 16;

}  // namespace

double tokens_left(const Recipe& recipe, const Plan& plan, const Cursor& cursor) {
  const Index stages = std::ssize(recipe.stages);
  double flops = 0;
  for (Index number = next_stage(recipe, cursor).value_or(stages); number < stages; ++number) {
    const Index steps = recipe.stages[number].steps;
    const Index left = steps - cursor.steps_done_in(number);
    if (left > 0) flops += plan.stages[number].flops * static_cast<double>(left) / static_cast<double>(steps);
  }
  const StagePlan& current = plan.stages[cursor.stage];
  return flops / current.flops * current.tokens;
}

Progress::Progress(const Recipe& recipe, const Plan& plan)
    : recipe_(recipe), plan_(plan), is_terminal_(is_first_rank() && has_live_line()) {}

void Progress::add(const Cursor& cursor, const StepReport& report, Index peak_bytes) {
  interval_.steps += 1;
  interval_.tokens += static_cast<double>(report.tokens);
  interval_.seconds += report.seconds;
  interval_.sum += report.score;
  add_loads(interval_.expert_loads, report.expert_loads);
  step_ = cursor.step;
  stage_ = cursor.stage;
  stage_steps_ = cursor.stage_steps;
  peak_bytes_ = std::max(peak_bytes_, peak_bytes);
  lr_ = report.lr;
  tokens_left_ = tokens_left(recipe_, plan_, cursor);
  if (interval_.clock.seconds() >= (is_terminal_ ? kLiveSeconds : kLogSeconds)) show();
}

void Progress::flush() {
  if (interval_.steps > 0) show();
  end_live_line();
}

std::vector<Progress::Figure> Progress::figures() const {
  const StepScore& sum = interval_.sum;
  const auto steps = static_cast<double>(interval_.steps);
  const double rate = interval_.tokens / interval_.seconds;
  std::vector<Figure> all{{fmt::format("step {}", step_), 4}, {fmt::format("loss {:.4f}", sum.loss / steps), 9}};
  if (!recipe_.stages[stage_].attention.router_only)  // such a stage predicts no token
    all.push_back({fmt::format("acc {:.0f}%", 100 * sum.accuracy / steps), 7});
  if (sum.searches > 0) all.push_back({fmt::format("hits {:.0f}%", 100 * sum.hit_rate()), 6});
  if (!interval_.expert_loads.empty())
    all.push_back({fmt::format("load {:.1f}x", largest_load(interval_.expert_loads)), 3});
  all.insert(all.end(), {{fmt::format("lr {:.1e}", lr_), 1},
                         {format_count(rate) + " tokens/s", 5},
                         {format_bytes(peak_bytes_), 2},
                         {format_duration(tokens_left_ / rate) + " left", 8}});
  return all;
}

// `room` is for all but the bar.
std::string Progress::line(std::string_view bar, std::size_t room) const {
  for (std::vector<Figure> shown = figures();; shown.erase(std::ranges::min_element(shown, {}, &Figure::importance))) {
    std::string text = fmt::format("stage {} {}{}/{}", stage_, bar, stage_steps_, recipe_.stages[stage_].steps);
    for (const Figure& figure : shown) text += "  " + figure.text;
    if (text.size() - bar.size() <= room || shown.empty()) return text;
  }
}

void Progress::show() {
  if (is_terminal_) {
    const double share = static_cast<double>(stage_steps_) / static_cast<double>(recipe_.stages[stage_].steps);
    const Index room = std::max<Index>(live_line_width() - kStageBarWidth - 1, 0);
    show_live_line(line(progress_bar(share, kStageBarWidth) + " ", room));
  } else {
    tell(line("", std::string::npos));
  }
  interval_ = {};
}

}  // namespace spantrain::inline run
