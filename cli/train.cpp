#include <cstdio>

#include "checkpoints/base.h"
#include "checkpoints/run_folder.h"
#include "cli/commands.h"
#include "core/terminal.h"
#include "core/units.h"
#include "inference/devices.h"
#include "inference/read_model.h"
#include "kernels/collectives/watchdog.h"
#include "trainer/report/report.h"
#include "trainer/run/before.h"
#include "trainer/run/idle_settings.h"
#include "trainer/run/run.h"
#include "trainer/run/starting_state.h"

namespace spantrain::inline cli {
namespace {

struct TrainOptions {
  std::string recipe;  // a path, or the name of a shipped recipe
  std::filesystem::path out;
  bool resume = false;
  std::filesystem::path resume_from;  // without it, the newest whole checkpoint of `out`
  std::optional<Index> stop_after;
  std::optional<double> time_limit;  // seconds
  bool profile = false;
  EngineOptions engine;
};

std::optional<Checkpoint> checkpoint_to_resume(const TrainOptions& options, const RunFolder& folder) {
  if (!options.resume) return {};
  if (options.resume_from.empty()) {
    if (is_first_rank()) folder.check_no_lost_checkpoints();
    return read_newest_checkpoint(folder.path());
  }
  std::optional<Checkpoint> checkpoint = find_checkpoint(options.resume_from);
  if (!checkpoint) {
    throw InputError("--resume {}: this is no checkpoint; to start from a Hugging Face folder, set model.from",
                     options.resume_from.string());
  }
  if (is_first_rank()) folder.check_owner(checkpoint->model.path, checkpoint->recipe);
  return checkpoint;
}

Start start_of(const TrainOptions& options, const RunFolder& folder, const std::optional<Checkpoint>& checkpoint) {
  if (!checkpoint) return Start::afresh;
  if (options.resume_from.empty()) return Start::newest;
  return folder.holds(checkpoint->model.path) ? Start::rewind : Start::foreign;
}

bool is_branch(const TrainOptions& options, const RunFolder& folder) {
  return !options.resume_from.empty() && folder.would_branch();
}

Job prepare(const TrainOptions& options, const RunFolder& folder, std::optional<Checkpoint>& checkpoint) {
  const Device device = open_device(options.engine.device);
  auto [state, has_starting_model] =
      starting_state(options.recipe, options.engine.sets, checkpoint, is_branch(options, folder));
  const Recipe& recipe = state.recipe;
  set_rank_timeout(recipe.rank_timeout);
  const Index stages = std::ssize(recipe.stages);
  const Index first_stage = next_stage(recipe, state.cursor).value_or(stages);
  if (checkpoint) attach_base(checkpoint->model, recipe.model_from);
  Inputs inputs = checkpoint ? open_inputs(recipe, checkpoint->model, first_stage) : open_inputs(recipe);
  Plan plan =
      make_plan(recipe, inputs.start.config, inputs.sources, memory_budget(device), world().size, inputs.validations);
  for (Index stage = first_stage; stage < stages; ++stage) {
    if (!plan.fits(stage)) throw InputError("{}", explain_misfit(recipe, plan, stage));
  }
  for (const std::string& warning : recipe_warnings(recipe, inputs.start.config)) tell(warning);
  for (const std::string& warning : idle_setting_warnings(recipe, inputs.sources)) tell(warning);
  if (const auto warning = idle_ranks(recipe, plan)) tell(*warning);
  for (const std::string& note : inputs.row_notes) tell(note);
  check_device(device, recipe, inputs.start.config);
  return {.state = std::move(state),
          .start = start_of(options, folder, checkpoint),
          .has_starting_model = has_starting_model,
          .inputs = std::move(inputs),
          .plan = std::move(plan),
          .moments = checkpoint ? checkpoint->moments : std::vector<StoredMoments>(),
          .device = device,
          .stop_after = options.stop_after,
          .profile = options.profile};
}

// Each rank has read the inputs and planned its memory separately. This checks that their inputs match, and picks one
// plan for all.
void agree_on(Job& job) {
  if (world().size == 1) return;
  std::string view = fmt::format("{}\n{}", job.state.cursor.step, recipe_text(job.state.recipe));
  for (const auto& [path, fingerprint] : job.state.files) view += fingerprint;
  const bool is_the_same = broadcast(view) == view;
  on_each_rank([is_the_same] {
    require(is_the_same,
            "its recipe, input files or checkpoint differ from rank 0's; give every rank the same command, and keep "
            "the inputs and --out on a file system that all share");
  });
  agree_among_ranks(job.plan);
  join_devices(job.device);
}

// Writes the report of a failed run. An error in doing so must not hide the original error.
void write_report_of_failure(const RunFolder& folder) {
  if (!is_first_rank()) return;
  try {
    folder.ensure_claimed();
    write_report(folder.path());
  } catch (const std::exception& error) {
    tell(fmt::format("warning: no report: {}", error.what()));
  }
}

void announce(const Job& job) {
  const Plan& plan = job.plan;
  const auto count = [](Index number) { return format_count(static_cast<double>(number)); };
  const std::string trained =
      plan.trained_parameters == plan.parameters ? "" : fmt::format(", training {}", count(plan.trained_parameters));
  tell(fmt::format("{} parameters on {}, in {}{}", count(plan.parameters), describe(job.device),
                   name_of(job.state.recipe.tuning.precision), trained));
  if (plan.ranks > 1) tell(fmt::format("{} ranks, sharding: {}", plan.ranks, name_of(plan.sharding)));
  warn_of_idle_cores();
}

void print_place(const char* label, const std::filesystem::path& path) {
  if (is_first_rank()) std::fputs(fmt::format("{:<12}{}\n", label, printable_line(path.string())).c_str(), stdout);
}

// Returns the exit status: 0, or 128 + the signal that stopped the run.
int run_train(const TrainOptions& options) {
  exit_on_stop_signals();
  Deadline deadline(options.time_limit);
  RunFolder folder(options.out);
  on_first_rank_alone([&] { folder.reserve(options.resume); });
  std::optional<Checkpoint> checkpoint;
  std::optional<Job> job;
  on_each_rank([&] {
    checkpoint = checkpoint_to_resume(options, folder);
    job.emplace(prepare(options, folder, checkpoint));
  });
  agree_on(*job);
  const Index first_step = job->state.cursor.step;

  catch_stop_signals();
  on_first_rank_alone([&] {
    folder.claim(recipe_text(job->state.recipe));
    if (is_branch(options, folder)) folder.record_branch(checkpoint->model.path, first_step);
    folder.go_back_to(first_step, job->start);
  });
  announce(*job);
  if (checkpoint) tell(fmt::format("resuming after step {}, from {}", first_step, checkpoint->model.path.string()));

  checkpoint.reset();
  const bool may_train = evaluate_before(*job, folder, deadline);
  Run run(std::move(*job), folder, deadline);
  bool complete = false;
  try {
    if (!may_train) run.save();
    complete = may_train && run.work();
  } catch (const std::exception& error) {
    write_report_of_failure(folder);
    throw Error("{}", error.what());  // not an InputError, which promises that no file was changed
  }
  on_first_rank_alone([&folder] { write_report(folder.path()); });

  if (!complete) tell(fmt::format("stopped after step {}; --resume goes on from there", run.cursor().step));
  print_place("checkpoint", checkpoint_path(folder.path(), run.cursor().step));
  if (std::filesystem::is_symlink(folder / kBestCheckpoint)) print_place("best", folder / kBestCheckpoint);
  if (complete) print_place("export", folder / "export");
  if (complete && run.recipe().eval) print_place("evaluation", folder / "eval");
  print_place("report", folder / "report.html");
  const auto signal = static_cast<int>(max_over_ranks(stop_signal()));
  return signal == 0 ? 0 : 128 + signal;
}

}  // namespace

void add_train(Program& program) {
  const auto options = std::make_shared<TrainOptions>();
  Command command(program, "train", "Train a model from a recipe, then export it, evaluate it and write a report",
                  "demo --out runs/demo --resume --set stages.0.steps=500");
  command.path("RECIPE", "", kRecipeHelp, options->recipe).required();
  command.path("--out", "RUN", "The run folder, which receives checkpoints, logs and results", options->out).required();
  const auto resume = [options](const std::string& checkpoint) {
    options->resume = true;
    options->resume_from = expand_home(checkpoint);
  };
  command
      .each("--resume", "",
            "[CHECKPOINT] Resume from this checkpoint, or branch from it into a new --out (default: the run's newest)",
            resume)
      .value_is_optional();
  command.value("--stop-after", "STEP", "Save a checkpoint and exit at this global step", options->stop_after,
                at_least<Index>(0));
  command.value("--time-limit", "TIME", "Save a checkpoint and exit within this time, as in 3h50m", options->time_limit,
                parse_duration);
  command.flag("--profile", "After each stage, print the time spent in each kernel", options->profile);
  command.engine(options->engine);
  command.runs_on_all_ranks([options, &program] { program.set_status(run_train(*options)); });
}

}  // namespace spantrain::inline cli
