// RULER's JSONL format, and its score.
#pragma once

#include <filesystem>
#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"
#include "data/prompt_template.h"

namespace spantrain::inline data {

struct JsonLine;

// RULER's lengths keep this many tokens free for the answer.
constexpr Index kRulerAnswerTokens = 128;

struct RulerSample {
  std::string input;          // without the answer prefix, wherever the file had it
  std::string answer_prefix;  // may be empty
  std::vector<std::string> outputs;
  bool accepts_any_output = false;  // the outputs are alternatives, as in RULER's qa tasks
  std::string wording;              // empty for RULER's own
  std::string json;                 // the whole row as one line, with every field that it came with
  Index line = 0;                   // in its file, from 1; 0 for a generated sample

  // What a model is given: the input in the template, then the answer prefix.
  std::string prompt(const PromptTemplate& prompt_template) const;
  // A line of predictions.jsonl: `json` plus the field "pred".
  std::string json_with_prediction(std::string_view prediction) const;
};

// A row as RULER writes it. `length` counts kRulerAnswerTokens; the first output is at byte `answer_byte` of the input,
// after `answer_token` tokens.
std::string format_ruler_row(const RulerSample& sample, Index length, Index answer_byte, Index answer_token);

RulerSample read_ruler_row(const JsonLine& line, DataVersion version = DataVersion::current);
// At least one row. Errors name the file and the line.
std::vector<RulerSample> read_ruler_file(const std::filesystem::path& path);
// Visits the rows without keeping them in memory. `read_again` reads the row from the file again at any later time.
using RulerRowReader = std::function<RulerSample()>;
void for_each_ruler_row(const std::filesystem::path& path,
                        const std::function<void(const RulerSample& row, RulerRowReader read_again)>& visit);

// RULER's score, from 0 to 1: the share of `outputs` that occur in the prediction, ignoring case.
double ruler_score(std::string_view prediction, std::span<const std::string> outputs);
// The outputs to score a prediction against: all of them or, with `accepts_any`, the one that it matches best.
std::vector<std::string> expected_outputs(std::string_view prediction, std::vector<std::string> outputs,
                                          bool accepts_any);
// Whether the prediction is the outputs, in any order, and nothing else but punctuation, spaces and "and".
bool exact_match(std::string_view prediction, std::span<const std::string> outputs);

}  // namespace spantrain::inline data
