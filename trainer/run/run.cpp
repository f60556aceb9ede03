#include "trainer/run/run.h"

#include <cstdio>
#include <utility>

#include "checkpoints/base.h"
#include "checkpoints/first_rank.h"
#include "checkpoints/run_folder.h"
#include "core/text.h"
#include "kernels/trace.h"

namespace spantrain {

Run::Run(Job job, const RunFolder& folder, Deadline deadline, bool saved)
    : job_(std::move(job)),
      recipe_(job_.state.recipe),
      folder_(folder),
      deadline_(deadline),
      trainer_(recipe_, job_.inputs.start, job_.device, job_.plan.sharding),
      report_(folder.path()),
      saved_(saved) {
  trainer_.resume(job_.state.cursor, job_.moments);
  if (is_first_rank()) log_.emplace(folder.path(), cursor().step);
  if (!recipe_.model_from.empty()) choose_base(job_.inputs.start, trainer_.model(), folder.path());
  // These keep their files open, and a pruned checkpoint must give its space back.
  job_.inputs.start.weights.clear();
  job_.moments.clear();
  if (is_first_rank()) keep_checkpoints();  // the job before may have been killed right after a save
  trainer_.enter_stage(cursor().step > 0 ? cursor().stage : next_stage(recipe_, cursor()).value_or(0), false);
}

bool Run::work() {
  bool going = measure_if_due();  // the job before may have been stopped in this
  while (going) {
    const std::optional<Index> stage = next_stage(recipe_, cursor());
    if (!stage) break;
    going = !must_stop_before(recipe_.stages[*stage]) && train_stage(*stage);
  }
  save();
  return going && finish();
}

// Returns whether the stage came to its end.
bool Run::train_stage(Index stage) {
  announce_stage(stage);
  if (is_first_rank()) folder_.clear_marks();
  trainer_.enter_stage(stage, job_.plan.stages[stage].recompute);
  StepQueue queue(*job_.inputs.sources[stage], recipe_, stage, cursor());
  Progress progress(recipe_);
  do {
    const std::optional<StepReport> report = take_step(queue);
    if (!report) {
      trainer_.enter_stage(cursor().stage, false);  // a checkpoint has the attention of its last step
      return false;
    }
    record(*report, progress);
    trainer_.ensure_few_skips(*report);
    save_if_due();
    if (validation_is_due() || evaluation_is_due()) {
      progress.flush();
      if (!measure_if_due()) return false;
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
  std::optional<StepReport> report = trainer_.step(data, [this] { return must_break_off(); });
  if (report) report->seconds = clock.seconds();
  ++profile_.steps;
  profile_.step_seconds += clock.seconds();
  profile_.data_seconds += data.seconds;
  return report;
}

void Run::record(const StepReport& report, Progress& progress) {
  const Stopwatch clock;
  seconds_per_token_ = report.seconds / static_cast<double>(report.tokens);
  saved_ = false;
  deadline_.note_progress();
  const auto peak_bytes = static_cast<Index>(max_over_ranks(static_cast<double>(memory_use(job_.device).peak)));
  if (is_first_rank()) {
    // Another job takes the folder only after a far longer silence.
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
  tell(fmt::format("{}: {}{} step{} of {} x {} tokens, {} attention, {}{}", stage_label(recipe_, stage),
                   settings.until ? "up to " : "", settings.steps, settings.steps == 1 ? "" : "s", settings.batch,
                   format_length(settings.length),
                   settings.attention.settings.kind == AttentionKind::dense ? "dense" : "Superlinear",
                   format_bytes(plan.memory.peak), plan.recompute ? " with recompute" : ""));
}

// Of this job's steps in it, whether or not they were its last.
void Run::announce_end_of(Index stage) {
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
  // In a longer stage than the last step's, a token takes longer: at worst, in proportion.
  const auto length = static_cast<double>(stage.length);
  const double growth = std::max(1.0, length / static_cast<double>(recipe_.stages[cursor().stage].length));
  const double seconds = growth * seconds_per_token_ * length * static_cast<double>(stage.batch);
  return on_any_rank(stop_signal() != 0 || (job_.stop_after && cursor().step >= *job_.stop_after) ||
                     deadline_.too_near_for(seconds));
}

bool Run::must_break_off() const { return stop_signal() != 0 || deadline_.too_near_for(0); }

// Skipped steps may mean that the weights are ruined, so their checkpoints wait, and crowd out no earlier one.
void Run::save_if_due() {
  owes_save_ = on_any_rank(owes_save_ || is_every(recipe_.checkpoint.every) || deadline_.needs_timed_save());
  if (owes_save_ && cursor().skips_in_a_row == 0) save();
}

void Run::save() {
  if (saved_) return;
  const Region region("save");
  const Stopwatch clock;
  trainer_.ensure_finite();
  Checkpoint checkpoint;
  checkpoint.model = stored_from(trainer_.model(), job_.inputs.start.extras);
  checkpoint.moments = trainer_.optimizer().moments();
  store_state({recipe_, cursor(), job_.state.files}, checkpoint);
  on_first_rank(checkpoint, [this](const Checkpoint& whole) {
    folder_.ensure_claimed();
    log_->metrics().sync();
    write_checkpoint(checkpoint_path(folder_.path(), cursor().step), whole);
    keep_checkpoints();
  });
  saved_ = true;
  owes_save_ = false;
  deadline_.note_save(clock.seconds());
  profile_.checkpoint_seconds += clock.seconds();
}

void Run::keep_checkpoints() const {
  const auto is_saved = [this](Index step) { return std::filesystem::exists(checkpoint_path(folder_.path(), step)); };
  folder_.ensure_claimed();
  folder_.keep_checkpoints(cursor().step, recipe_.checkpoint.keep, log_->scores().best(is_saved));
}

}  // namespace spantrain
