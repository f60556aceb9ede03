// RULER's score of a prediction, and our stricter measure, `exact`.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace spantrain::inline data {

// RULER's score, from 0 to 1: the share of `outputs` that occur in the prediction, ignoring case.
double ruler_score(std::string_view prediction, std::span<const std::string> outputs);
// Whether the prediction is the outputs, in any order, and nothing else but punctuation, spaces and "and".
bool exact_match(std::string_view prediction, std::span<const std::string> outputs);

struct AnswerScore {
  double score = 0;  // from 0 to 1
  bool exact = false;
  std::vector<std::string> expected;  // the outputs that it was held to
};

AnswerScore score_all_outputs(std::string_view prediction, std::span<const std::string> outputs);
// The same score, but an exact answer must also keep the order of `outputs`.
AnswerScore score_outputs_in_order(std::string_view prediction, std::span<const std::string> outputs);
// Holds the prediction to the one output that it matches best.
AnswerScore score_any_output(std::string_view prediction, std::span<const std::string> outputs);

}  // namespace spantrain::inline data
