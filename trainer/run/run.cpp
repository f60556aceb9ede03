#include "trainer/run/run.h"

#include <cstdio>
#include <utility>

#include "checkpoints/base.h"
#include "core/text.h"

namespace spantrain::inline run {

Run::Run(Job job, const RunFolder& folder, Deadline deadline)
    : job_(std::move(job)),
      recipe_(job_.state.recipe),
      folder_(folder),
      deadline_(deadline),
      trainer_(recipe_, job_.inputs.start, job_.device, job_.plan.sharding),
      report_(folder.path()),
      context_(resume()),
      checkpointer_(context_),
      results_(context_, checkpointer_, report_) {}

// Brings the trainer and the logs to the step that the job starts at.
RunContext Run::resume() {
  trainer_.resume(job_.state.cursor, job_.moments);
  if (is_first_rank()) log_.emplace(folder_.path(), job_.start == Start::afresh ? -1 : cursor().step);
  if (!recipe_.model_from.empty()) choose_base(job_.inputs.start, trainer_.model(), folder_.path());
  // These keep their files open, and a pruned checkpoint must give its space back.
  job_.inputs.start.weights.clear();
  job_.moments.clear();
  enter_stage(cursor().step > 0 ? cursor().stage : next_stage(recipe_, cursor()).value_or(0));
  return {job_, folder_, trainer_, deadline_, log_ ? &*log_ : nullptr};
}

bool Run::work() {
  bool going = results_.measure_if_due();  // the previous job may have stopped during this measurement
  while (going) {
    const std::optional<Index> stage = next_stage(recipe_, cursor());
    if (!stage) break;
    going = !must_stop_before(recipe_.stages[*stage]) && train_stage(*stage);
  }
  checkpointer_.save();
  return going && results_.finish();
}

void Run::enter_stage(Index stage) {
  trainer_.enter_stage(stage, job_.plan.stages[stage].recompute, job_.plan.stages[stage].split);
}

// Returns whether the stage came to its end.
bool Run::train_stage(Index stage) {
  announce_stage(stage);
  on_first_rank_alone([this] { folder_.results().retire_all(); });  // in case a finished run is extended
  enter_stage(stage);
  StepQueue queue(*job_.inputs.sources[stage], recipe_, stage, cursor(),
                  job_.plan.stages[stage].split.context_parallel);
  Progress progress(recipe_, job_.plan);
  do {
    const std::optional<StepReport> report = take_step(queue);
    if (!report) {
      enter_stage(cursor().stage);  // a checkpoint has the attention of its last step
      return false;
    }
    record(*report, progress);
    trainer_.ensure_few_skips(*report);
    checkpointer_.save_if_due();
    if (results_.is_due()) {
      progress.flush();
      if (!results_.measure_if_due()) return false;
    }
  } while (next_stage(recipe_, cursor()) == stage && !must_stop_before(recipe_.stages[stage]));
  progress.flush();
  announce_end_of(stage);
  return next_stage(recipe_, cursor()) != stage;
}

std::optional<StepReport> Run::take_step(StepQueue& queue) {
  reset_peak_memory(job_.device);
  std::optional<ProfileListener> listener;
  if (job_.profile) listener.emplace(profile_.kernels);
  const Stopwatch clock;
  const StepData data = queue.next();
  std::optional<StepReport> report = trainer_.step(data, [this] { return deadline_.must_break_off(); });
  if (report) report->seconds = clock.seconds();
  ++profile_.steps;
  profile_.step_seconds += clock.seconds();
  profile_.data_seconds += data.seconds;
  return report;
}

void Run::record(const StepReport& report, Progress& progress) {
  const Stopwatch clock;
  seconds_per_token_ = report.seconds / static_cast<double>(report.tokens);
  deadline_.note_progress();
  const auto peak_bytes = static_cast<Index>(max_over_ranks(static_cast<double>(memory_use(job_.device).peak)));
  if (is_first_rank()) {
    // Checking once a second is enough: another job waits much longer before it takes over the lock.
    if (since_claim_check_.seconds() >= 1) {
      folder_.ensure_claimed();
      since_claim_check_ = {};
    }
    log_->add_step(recipe_, cursor(), report, peak_bytes);
    report_.refresh();
  }
  if (report.non_finite) {
    tell(fmt::format("warning: step {} is skipped: a NaN or an infinity is in {}", cursor().step, *report.non_finite));
  } else {
    progress.add(cursor(), report, peak_bytes);
  }
  profile_.logging_seconds += clock.seconds();
}

void Run::announce_stage(Index stage) const {
  const Stage& settings = recipe_.stages[stage];
  const StagePlan& plan = job_.plan.stages[stage];
  const std::string choices = describe_choices(plan);
  tell(fmt::format("{}: {}{} step{} of {} x {} tokens, {} attention, {}{}", stage_label(recipe_, stage),
                   settings.until ? "up to " : "", settings.steps, settings.steps == 1 ? "" : "s", settings.batch,
                   format_length(settings.length),
                   settings.attention.settings.kind == AttentionKind::dense ? "dense" : "Superlinear",
                   format_bytes(plan.memory.peak), choices.empty() ? "" : " with " + choices));
}

// Reports on the steps that this job did in the stage, whether or not the stage is finished.
void Run::announce_end_of(Index stage) {
  profile_.checkpoint_seconds = checkpointer_.take_seconds();
  const TimeProfile profile = std::exchange(profile_, {});
  if (job_.profile && is_first_rank()) {
    if (!ceilings_) ceilings_ = measure_ceilings(job_.device, recipe_.tuning.precision);
    std::fputs(fmt::format("{}: {}\n", stage_label(recipe_, stage), profile_table(profile, *ceilings_)).c_str(),
               stdout);
    std::fflush(stdout);
  }
  if (recipe_.stages[stage].until && next_stage(recipe_, cursor()) != stage) {
    tell(fmt::format("{} {} its goals in {} steps", stage_label(recipe_, stage),
                     goals_reached(recipe_, cursor()) ? "reached" : "did not reach", cursor().stage_steps));
  }
}

bool Run::must_stop_before(const Stage& stage) const {
  // Time per token grows with the sequence length, at worst in proportion. Assume that for a longer stage.
  const auto length = static_cast<double>(stage.length);
  const double growth = std::max(1.0, length / static_cast<double>(recipe_.stages[cursor().stage].length));
  const double seconds = growth * seconds_per_token_ * length * static_cast<double>(stage.batch);
  return on_any_rank(stop_signal() != 0 || (job_.stop_after && cursor().step >= *job_.stop_after) ||
                     deadline_.too_near_for(seconds));
}

}  // namespace spantrain::inline run
