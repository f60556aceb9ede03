// Appends the answer, whose tokens carry loss, to a task's prompt.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "data/tokenizer.h"
#include "data/training_sample.h"

namespace spantrain::inline data {

// A prompt, up to the end of its answer prefix, with what it asks for.
struct Question {
  std::vector<Index> tokens;
  std::vector<std::string> values;
  std::vector<Range> needles;  // the tokens of each value in `tokens`, with the space before it; may be empty
  // More questions on the same text, each put after the answer to the one before. Their needles lie in `tokens` too.
  std::vector<Question> follow_ups;
  std::string prefix_start = {};                // how the answer prefix starts, in a generated sample
  std::vector<std::string> separators = {};     // the answer's text before each value, if not as answer_text() has it
  std::vector<std::string> other_outputs = {};  // answers that are right too, but are not taught
};

// " 1234567", or " 1234567, 7654321", unless `separators` say what comes before each value.
std::string answer_text(std::span<const std::string> values, std::span<const std::string> separators = {});
TrainingSample with_answer(const Question& question, const Tokenizer& tokenizer, Index end_token);
// The tokens that hold the bytes `wanted` of the text that starts at tokens[first].
Range tokens_holding(const Tokenizer& tokenizer, std::span<const Index> tokens, Index first, Range wanted);

}  // namespace spantrain::inline data
