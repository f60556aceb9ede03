// Makes a task's samples from a function that writes them as text. It adds the template, tokenizes, and finds how much
// filler brings the sample to its length.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "data/tasks/ingredients.h"
#include "data/tasks/question_writer.h"

namespace spantrain::inline data {

struct DraftRequest {
  Index length = 0;  // of the sample; 0 asks for the shortest form that the task has
  Index room = 0;    // about the most tokens that the prompt and the answer prefix may take
  // How much to add to the shortest prompt, in tokens. A rough estimate will do, if more filler gives more tokens.
  Index filler = 0;
  std::optional<double> depth = {};
};

struct Draft {
  std::string prompt;
  std::string answer_prefix;
  std::vector<std::string> values;              // of the answer
  std::vector<Range> evidence = {};             // for each value, the bytes of `prompt` that it is copied from
  std::vector<std::string> separators = {};     // as in Question
  std::vector<std::string> other_outputs = {};  // as in Question
};

// It is called several times for one sample, with the same random numbers and different amounts of filler. So it should
// draw the question before the filler.
using WriteDraft = std::function<Draft(Random& random, const DraftRequest& request)>;

std::unique_ptr<QuestionWriter> text_writer(const Task& task, const TaskSetup& setup, WriteDraft write,
                                            std::string caveat = "");

}  // namespace spantrain::inline data
