#include "trainer/eval/suite.h"

#include <algorithm>
#include <set>

#include "distributed/ranks.h"
#include "trainer/eval/eval_settings.h"

namespace spantrain::inline eval {
namespace {

std::optional<Scores> measure_suite(const EvalSuite& suite, const Model& model,
                                    const std::function<bool()>& should_stop,
                                    std::vector<Evaluation::Answer>& answers) {
  Scores scores;
  scores.settings = suite.settings;
  record_model(model, suite.skip_unread_rows, scores.settings);
  for (const PromptEvaluation& prompt : suite.prompts) {
    const std::optional<Continuation> continuation = prompt.answer(model, should_stop);
    if (!continuation) return std::nullopt;
    scores.continuations.push_back(*continuation);
  }
  for (const TextEvaluation& pieces : suite.text) {
    const std::optional<TextScore> score = pieces.score(model, should_stop);
    if (!score) return std::nullopt;
    scores.text.push_back(*score);
  }
  if (suite.tasks) {
    auto given = suite.tasks->answer(model, suite.skip_unread_rows, should_stop);
    if (!given) return std::nullopt;
    answers = std::move(*given);
    scores.cells = suite.tasks->cell_stats(answers);
    scores.wording = suite.tasks->wording();
  }
  return scores;
}

EvalGrid grid_of_recipe(const Recipe& recipe, const EvalRecipe& eval) {
  EvalGrid grid{eval.tasks, eval.lengths, eval.depths, eval.samples, eval.seed, last_stage(recipe).data};
  grid.wording = eval.wording;
  if (!eval.haystack.empty()) grid.data.haystack = eval.haystack;
  const auto trains_on_it = [&grid](const Stage& stage) { return stage.data.haystack == grid.data.haystack; };
  grid.prose = std::ranges::any_of(recipe.stages, trains_on_it) ? ProsePart::held_out : ProsePart::whole;
  if (!eval.qa.empty()) grid.data.qa = eval.qa;
  for (const Stage& stage : recipe.stages)
    grid.trained_qa.insert(grid.trained_qa.end(), stage.data.qa.begin(), stage.data.qa.end());
  return grid;
}

}  // namespace

Index EvalSuite::longest() const {
  return std::max(tasks ? tasks->longest() : 0, text.empty() ? 0 : text.back().length());
}

std::optional<Scores> EvalSuite::measure(const Model& model, const std::function<bool()>& should_stop) const {
  std::vector<Evaluation::Answer> answers;
  return measure_suite(*this, model, should_stop, answers);
}

std::optional<Scores> EvalSuite::run(const Model& model, const std::filesystem::path& out,
                                     const std::function<bool()>& should_stop) const {
  on_first_rank_alone([&] { check_output_folder(out, kEvaluationFolder); });
  std::vector<Evaluation::Answer> answers;
  std::optional<Scores> scores = measure_suite(*this, model, should_stop, answers);
  const auto fill = [&](const std::filesystem::path& folder) {
    write_file(folder / "scores.json", scores->json());
    if (!tasks) return;
    tasks->write_predictions(folder / "predictions.jsonl", answers);
    write_file(folder / "heatmap.svg", scores->heat_map());
  };
  if (scores) on_first_rank_alone([&] { write_folder(out, kEvaluationFolder, fill); });
  return scores;
}

EvalSuite open_eval_suite(const Recipe& recipe, const Tokenizer& tokenizer) {
  const EvalRecipe& eval = recipe.eval.value();
  EvalSuite suite;
  suite.skip_unread_rows = recipe.skip_unread_rows;
  if (!eval.tasks.empty() || !eval.prompts.empty()) record_prompting(last_stage(recipe).data, suite.settings);
  if (!eval.prompts.empty()) suite.settings.add("max_new_tokens", Node::plain(std::to_string(eval.max_new_tokens)));
  if (eval.text) record_file("text", eval.text->path, suite.settings);
  const char* key = "eval";
  try {
    if (!eval.tasks.empty()) {
      const EvalGrid grid = grid_of_recipe(recipe, eval);
      suite.tasks.emplace(grid, tokenizer);
      record_grid(grid, suite.settings);
    }
    key = "eval.prompts";
    for (const std::string& prompt : eval.prompts)
      suite.prompts.emplace_back(prompt, last_stage(recipe).data, tokenizer, eval.max_new_tokens);
    if (!eval.text) return suite;
    key = "eval.text";
    const TokenizedText text(eval.text->path, tokenizer);
    for (const Index length : std::set(eval.text->lengths.begin(), eval.text->lengths.end()))
      suite.text.emplace_back(text, length, eval.text->samples.at(length));
  } catch (const InputError& error) {
    throw InputError("{}: {}", key, error.what());
  }
  return suite;
}

}  // namespace spantrain::inline eval
