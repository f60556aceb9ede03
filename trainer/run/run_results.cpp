// What a run makes of its weights: validation losses, evaluations and the export.
#include <cstdio>

#include "checkpoints/first_rank.h"
#include "checkpoints/run_folder.h"
#include "config/sections.h"
#include "inference/open_model.h"
#include "kernels/trace.h"
#include "trainer/run/run.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;

fs::path evaluation_folder(const RunFolder& folder, Index step) {
  return folder / "eval" / fmt::format("step-{:08}", step);
}

// Without the default wording, which the marks of older runs do not have.
std::string evaluation_settings(Recipe recipe) {
  Node section = eval_field(recipe).write();
  std::erase_if(section.children, [](const Node& key) { return key.key == "wording" && key.text == kRulerWording; });
  return flow_text(section);
}

// Without the haystack's path, which changes when files move.
std::string describe_grid(const EvalRecipe& eval) {
  return fmt::format("{} at {}, {} depths x {}, seed {}{}", fmt::join(eval.tasks, ","), fmt::join(eval.lengths, ","),
                     eval.depths, eval.samples, eval.seed,
                     eval.wording == kRulerWording ? "" : ", wording " + eval.wording);
}

}  // namespace

bool Run::measure_if_due() {
  return (!validation_is_due() || validate()) && (!evaluation_is_due() || evaluate_on_the_way());
}

bool Run::validation_is_due() const {
  const bool ends_stage = next_stage(recipe_, cursor()) != cursor().stage;
  return !recipe_.stages[cursor().stage].data.validation.empty() && (ends_stage || is_every(recipe_.validate_every)) &&
         ask_first_rank([this] { return log_->metrics().lacks_validation(); });
}

bool Run::validate() {
  const Region region("validation");
  const Stage& stage = recipe_.stages[cursor().stage];
  const RowSelection samples = job_.inputs.data.validation(stage.data, stage.length);
  const Index rows = samples.size();
  const auto batch_of = [&](Index number) {
    Batch batch;
    for (Index row = number * stage.micro_batch; row < std::min(rows, (number + 1) * stage.micro_batch); ++row)
      append_sample(batch, samples.at(row));
    return batch;
  };
  const std::optional<double> loss =
      trainer_.mean_loss(ceil_div(rows, stage.micro_batch), batch_of, [this] { return must_break_off(); });
  if (!loss) return false;
  if (is_first_rank()) {
    folder_.ensure_claimed();
    log_->add_validation(cursor().step, *loss);
  }
  deadline_.note_progress();
  tell(fmt::format("step {}: validation loss {:.4f}", cursor().step, *loss));
  return true;
}

bool Run::evaluation_is_due() const {
  const auto is_done = [this] {
    return log_->scores().steps().contains(cursor().step) && fs::exists(evaluation_folder(folder_, cursor().step));
  };
  return recipe_.eval && is_every(recipe_.eval->every) && next_stage(recipe_, cursor()) && !ask_first_rank(is_done);
}

bool Run::evaluate_on_the_way() {
  const std::optional<Scores> scores = evaluate(evaluation_folder(folder_, cursor().step));
  if (scores) tell(fmt::format("step {}: score {:.1f}", cursor().step, scores->total().score()));
  if (is_first_rank()) report_.refresh();
  return scores.has_value();
}

// Also logs the score, and keeps a checkpoint of these weights if it is the best.
std::optional<Scores> Run::evaluate(const fs::path& out) {
  const Region region("evaluation");
  if (is_first_rank()) report_.refresh();
  const auto must_stop = [this] { return must_break_off(); };
  auto scores = job_.inputs.evaluation.value().run(trainer_.model(), out, recipe_.skip_unread_rows, must_stop);
  if (!scores) return {};
  deadline_.note_progress();

  const Index step = cursor().step;
  on_first_rank_alone([&] {
    folder_.ensure_claimed();
    log_->add_evaluation(step, {scores->total().score(), scores->total().exact(), describe_grid(*recipe_.eval)});
  });
  const auto at_hand = [&](Index other) { return other == step || fs::exists(checkpoint_path(folder_.path(), other)); };
  if (ask_first_rank([&] { return log_->scores().best(at_hand) == step; })) save();
  on_first_rank_alone([this] { keep_checkpoints(); });
  return scores;
}

void Run::export_weights() {
  on_first_rank(stored_from(trainer_.model(), job_.inputs.start.extras), [this](const StoredModel& whole) {
    folder_.ensure_claimed();
    export_model(folder_ / "export", whole, last_stage(recipe_).data);
    folder_.mark_current("export", "");
  });
}

bool Run::finish() {
  if (on_any_rank(stop_signal() != 0)) return false;
  const auto has = [this](const char* result, const std::string& settings, const char* file) {
    return ask_first_rank([&] { return folder_.is_current(result, settings) && fs::exists(folder_ / result / file); });
  };
  if (!has("export", "", "config.json")) export_weights();
  const std::string settings = evaluation_settings(recipe_);
  if (!recipe_.eval || has("eval", settings, "scores.json")) return true;
  const std::optional<Scores> scores = evaluate(folder_ / "eval");
  if (scores && is_first_rank()) {
    folder_.mark_current("eval", settings);
    std::fputs(scores->table().c_str(), stdout);
  }
  return scores.has_value();
}

}  // namespace spantrain
