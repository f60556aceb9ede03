// One whole evaluation: needle tasks, perplexity on a text, and continuations of prompts.
#pragma once

#include "core/files.h"
#include "trainer/eval/evaluation.h"
#include "trainer/eval/prompt_evaluation.h"
#include "trainer/eval/text_evaluation.h"

namespace spantrain::inline eval {

// The files of an evaluation's folder.
inline const FolderKind kEvaluationFolder{"scores.json", {"predictions.jsonl", "heatmap.svg"}};

// The methods that take a model are collective, and return nothing as soon as should_stop() says so.
struct EvalSuite {
  std::optional<Evaluation> tasks;
  std::vector<TextEvaluation> text;  // by rising length
  std::vector<PromptEvaluation> prompts;
  bool skip_unread_rows = true;
  Node settings = Node::empty(Node::Kind::map);  // of the samples, for scores.json: see eval_settings.h

  // The most tokens that the model reads in one sample of the tasks or the text.
  Index longest() const;

  std::optional<Scores> measure(const Model& model, const std::function<bool()>& should_stop = {}) const;
  // The first rank also writes scores.json into `out` and, if there are tasks, predictions.jsonl and heatmap.svg. An
  // evaluation that is stopped writes nothing.
  std::optional<Scores> run(const Model& model, const std::filesystem::path& out,
                            const std::function<bool()>& should_stop = {}) const;
};

// Builds the suite of a recipe's `eval` section. Any problem with the section or its files throws an InputError now.
EvalSuite open_eval_suite(const Recipe& recipe, const Tokenizer& tokenizer);

}  // namespace spantrain::inline eval
