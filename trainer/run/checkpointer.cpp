#include "trainer/run/checkpointer.h"

#include <fmt/ranges.h>

#include "checkpoints/first_rank.h"
#include "checkpoints/run_folder.h"
#include "config/eval_section.h"
#include "core/text.h"
#include "core/units.h"
#include "distributed/ranks.h"
#include "kernels/trace.h"
#include "trainer/report/json_fields.h"

namespace spantrain::inline run {
namespace {

namespace fs = std::filesystem;

constexpr const char* kUnbeatenFile = ".unbeaten";  // one step a line

std::optional<Index> linked_best_step(const fs::path& run) {
  std::error_code no_link;
  const fs::path target = fs::read_symlink(run / kBestCheckpoint, no_link);
  const std::string name = target.filename();
  const Index step = leading_number(name.substr(name.find('-') + 1));
  return target == checkpoint_path({}, step) && fs::exists(run / target) ? std::optional(step) : std::nullopt;
}

// Points best.h5 at the step's checkpoint. The link is relative, so that the folder can move. A regular file of that
// name is left alone.
void link_best(const fs::path& run, std::optional<Index> step) {
  const fs::path link = run / kBestCheckpoint;
  const fs::path wanted = step ? checkpoint_path({}, *step) : fs::path();
  std::error_code error;
  if (fs::read_symlink(link, error) == wanted) return;
  if (fs::is_symlink(link, error)) fs::remove(link, error);
  if (!step) return;
  fs::create_symlink(wanted, link, error);
  if (error)
    tell(fmt::format("warning: the best checkpoint is {}, but {} cannot link to it: {}", wanted.string(), link.string(),
                     error.message()));
}

}  // namespace

Checkpointer::Checkpointer(RunContext run) : run_(run) {
  if (run.job.start == Start::newest) saved_step_ = run.step();
  if (!is_first_rank()) return;
  restore_score_of_best();
  prune();  // the job before may have been killed right after a save
}

// A skipped step may mean that the weights have diverged. So a save that is due waits for the next good step, and
// cannot cause a good checkpoint to be pruned.
void Checkpointer::save_if_due() {
  owes_save_ =
      on_any_rank(owes_save_ || run_.is_every(run_.recipe().checkpoint.every) || run_.deadline.needs_timed_save());
  if (owes_save_ && run_.trainer.cursor().skips_in_a_row == 0) save();
}

void Checkpointer::save() {
  if (saved_step_ == run_.step()) return;
  const Region region("save");
  const Stopwatch clock;
  Trainer& trainer = run_.trainer;
  trainer.ensure_finite();
  Checkpoint checkpoint;
  checkpoint.model = stored_from(trainer.model(), run_.job.inputs.start.extras);
  checkpoint.moments = trainer.optimizer().moments();
  SavedState state = run_.job.state;
  state.cursor = trainer.cursor();
  store_state(state, checkpoint);
  on_first_rank(checkpoint, [this](const Checkpoint& whole) {
    run_.folder.ensure_claimed();
    run_.log->metrics().sync();
    write_checkpoint(checkpoint_path(run_.folder.path(), run_.step()), whole);
    prune();
  });
  saved_step_ = run_.step();
  owes_save_ = false;
  run_.deadline.note_save(clock.seconds());
  seconds_ += clock.seconds();
}

void Checkpointer::save_if_best() {
  const auto at_hand = [this](Index step) { return step == run_.step() || is_saved(step); };
  if (ask_first_rank([&] { return best(at_hand) == run_.step(); })) save();
  on_first_rank_alone([this] { prune(); });
}

bool Checkpointer::is_saved(Index step) const { return fs::exists(checkpoint_path(run_.folder.path(), step)); }

std::optional<Index> Checkpointer::best(const std::function<bool(Index step)>& at_hand) const {
  const bool by_score = run_.recipe().checkpoint.best == BestBy::score;
  return by_score ? run_.log->scores().best(at_hand) : run_.log->validations().best(at_hand);
}

// If evaluations.jsonl has lost the best step's line, that step's own evaluation still has the score.
void Checkpointer::restore_score_of_best() const {
  const fs::path& folder = run_.folder.path();
  const std::optional<Index> step = linked_best_step(folder);
  if (!step || run_.log->scores().steps().contains(*step)) return;
  try {
    const auto scores =
        nlohmann::json::parse(read_bytes(evaluation_folder(folder, *step) / "scores.json"), nullptr, false);
    const Recipe its_recipe = load_state(read_checkpoint(checkpoint_path(folder, *step))).recipe;
    const std::optional<double> score = number_in(scores, "score");
    if (score && its_recipe.eval)
      run_.log->add_evaluation(*step,
                               {*score, number_in(scores, "exact").value_or(0), describe_grid(*its_recipe.eval)});
  } catch (const InputError&) {
    return;  // unbeaten_steps() then protects the checkpoint from pruning
  }
}

// Former best steps whose score or loss cannot be compared with newer ones, as after a change of the evaluation. Their
// checkpoints are never pruned.
std::set<Index> Checkpointer::unbeaten_steps() const {
  const fs::path file = run_.folder / kUnbeatenFile;
  const std::string known = fs::exists(file) ? read_bytes(file) : "";
  std::set<Index> steps;
  for (const std::string_view line : split(known, "\n")) {
    if (!line.empty() && is_saved(leading_number(line))) steps.insert(leading_number(line));
  }
  const std::optional<Index> step = linked_best_step(run_.folder.path());
  const bool by_score = run_.recipe().checkpoint.best == BestBy::score;
  if (step && !(by_score ? run_.log->scores().competes(*step) : run_.log->validations().competes(*step)) &&
      steps.insert(*step).second) {
    tell(fmt::format("step {} was the best, and cannot be compared with later steps; {} stays until you delete it",
                     *step, checkpoint_path(run_.folder.path(), *step).string()));
  }
  if (const std::string now = fmt::format("{}", fmt::join(steps, "\n")); now != known) write_file(file, now);
  return steps;
}

void Checkpointer::prune() const {
  const fs::path& folder = run_.folder.path();
  run_.folder.ensure_claimed();
  std::set<Index> spared = unbeaten_steps();
  const std::optional<Index> leader = best([this](Index step) { return is_saved(step); });
  if (leader) spared.insert(*leader);
  link_best(folder, leader ? leader : linked_best_step(folder));
  prune_checkpoints(folder, run_.step(), run_.recipe().checkpoint.keep, spared);
}

}  // namespace spantrain::inline run
