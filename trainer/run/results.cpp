#include "trainer/run/results.h"

#include <cstdio>

#include "checkpoints/first_rank.h"
#include "config/eval_section.h"
#include "distributed/ranks.h"
#include "inference/export_model.h"
#include "kernels/trace.h"

namespace spantrain::inline run {
namespace {

// Equal for two validations that score the same tokens, whatever their stages.
std::string describe_rows(const RowSelection& rows) {
  std::uint64_t digest = 0;
  for (Index row = 0; row < rows.size(); ++row) {
    const TrainingSample sample = rows.at(row);
    for (const Index token : sample.tokens) digest = Random(digest, "", token).bits();
    digest = Random(digest, "", sample.supervised.size()).bits();
  }
  return fmt::format("{:016x}", digest);
}

}  // namespace

bool Results::measure_if_due() {
  return (!validation_is_due() || validate()) && (!evaluation_is_due() || evaluate_on_the_way());
}

// The stage of the last step done, or at step 0 the stage of the first step.
const Stage& Results::present_stage() const {
  const Cursor& cursor = run_.trainer.cursor();
  return run_.recipe().stages[cursor.step > 0 ? cursor.stage : next_stage(run_.recipe(), cursor).value_or(0)];
}

bool Results::validation_is_due() const {
  if (present_stage().data.validation.empty()) return false;
  if (run_.step() == 0) return ask_first_rank([this] { return !run_.log->validations().steps().contains(0); });
  const Cursor& cursor = run_.trainer.cursor();
  const bool ends_stage = next_stage(run_.recipe(), cursor) != cursor.stage;
  return (ends_stage || run_.is_every(run_.recipe().validate_every)) &&
         ask_first_rank([this] { return run_.log->metrics().lacks_validation(); });
}

bool Results::validate() {
  const Region region("validation");
  const Stage& stage = present_stage();
  const RowSelection samples = TrainingData(run_.job.inputs.data).validation(stage.data, stage.length);
  const Index rows = samples.size();
  const auto batch_of = [&](Index number) {
    Batch batch;
    for (Index row = number * stage.micro_batch; row < std::min(rows, (number + 1) * stage.micro_batch); ++row)
      append_sample(batch, samples.at(row));
    return batch;
  };
  const std::optional<double> loss = run_.trainer.mean_loss(ceil_div(rows, stage.micro_batch), batch_of,
                                                            [this] { return run_.deadline.must_break_off(); });
  if (!loss) return false;
  on_first_rank_alone([&] {
    run_.folder.ensure_claimed();
    run_.log->add_validation(run_.step(), {*loss, describe_rows(samples)});
  });
  run_.deadline.note_progress();
  tell(fmt::format("step {}: validation loss {:.4f}", run_.step(), *loss));
  if (run_.recipe().checkpoint.best == BestBy::validation_loss) checkpointer_.save_if_best();
  return true;
}

bool Results::evaluation_is_due() const {
  const Recipe& recipe = run_.recipe();
  const auto is_done = [&] {
    return (recipe.eval->tasks.empty() || run_.log->scores().steps().contains(run_.step())) &&
           std::filesystem::exists(evaluation_folder(run_.folder.path(), run_.step()));
  };
  return recipe.eval && run_.is_every(recipe.eval->every) && next_stage(recipe, run_.trainer.cursor()) &&
         !ask_first_rank(is_done);
}

bool Results::evaluate_on_the_way() {
  const std::optional<Scores> scores = evaluate(evaluation_folder(run_.folder.path(), run_.step()));
  if (scores) tell(fmt::format("step {}: {}", run_.step(), scores->summary()));
  if (is_first_rank()) report_.refresh();
  return scores.has_value();
}

// Also logs the score, and keeps a checkpoint of these weights if it is the best.
std::optional<Scores> Results::evaluate(const std::filesystem::path& out) {
  const Region region("evaluation");
  if (is_first_rank()) report_.refresh();
  const auto must_stop = [this] { return run_.deadline.must_break_off(); };
  std::optional<Scores> scores = run_.job.inputs.evaluation.value().run(run_.trainer.model(), out, must_stop);
  if (!scores) return {};
  run_.deadline.note_progress();
  if (scores->cells.empty()) return scores;

  on_first_rank_alone([&] {
    run_.folder.ensure_claimed();
    const ScoreStats total = scores->total();
    run_.log->add_evaluation(run_.step(), {total.score(), total.exact(), describe_grid(*run_.recipe().eval)});
  });
  checkpointer_.save_if_best();
  return scores;
}

void Results::export_weights() {
  on_first_rank(stored_from(run_.trainer.model(), run_.job.inputs.start.extras), [this](const StoredModel& whole) {
    run_.folder.ensure_claimed();
    run_.folder.results().retire("export");  // the user may have edited what is left of it
    export_model(run_.folder / "export", whole, last_stage(run_.recipe()).data);
    run_.folder.results().mark_current("export", "", run_.step());
  });
}

bool Results::finish() {
  if (on_any_rank(stop_signal() != 0)) return false;
  const FinalResults results = run_.folder.results();
  if (!ask_first_rank([&] { return results.is_current("export", ""); })) export_weights();
  if (!run_.recipe().eval) return true;
  const std::string settings = describe_eval(*run_.recipe().eval);
  if (ask_first_rank([&] { return results.is_current("eval", settings); })) return true;
  on_first_rank_alone([&] { results.retire("eval"); });
  const std::optional<Scores> scores = evaluate(run_.folder / "eval");
  if (scores && is_first_rank()) {
    results.mark_current("eval", settings, run_.step());
    std::fputs(scores->table().c_str(), stdout);
  }
  return scores.has_value();
}

}  // namespace spantrain::inline run
