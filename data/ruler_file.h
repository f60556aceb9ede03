// RULER's JSONL format.
#pragma once

#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"
#include "data/prompt_template.h"
#include "data/tasks/task.h"

namespace spantrain::inline data {

struct JsonLine;

struct RulerSample {
  std::string input;          // without the answer prefix, wherever the file had it
  std::string answer_prefix;  // may be empty
  std::vector<std::string> outputs;
  const Task* task = nullptr;  // that decides how it is scored; null for a row of no task that we know
  std::string wording;         // empty for RULER's own
  std::string json;            // the whole row as one line, with every field that it came with
  Index line = 0;              // in its file, from 1; 0 for a generated sample
  std::string file;            // that it is a row of

  // The most tokens that an answer may take.
  Index answer_tokens() const { return task != nullptr ? task->answer_tokens : kRulerAnswerTokens; }
  AnswerScore score(std::string_view prediction) const;
  // What a model is given: the input in the template, then the answer prefix.
  std::string prompt(const PromptTemplate& prompt_template) const;
  // A line of predictions.jsonl: `json` plus the field "pred".
  std::string json_with_prediction(std::string_view prediction) const;
};

// The first output is at this byte of the input, after so many tokens.
struct AnswerPlace {
  Index byte;
  Index token;
};
// A row as RULER writes it. `length` counts the answer's tokens. A needle task's row says where its answer is, and any
// other's gives its own `number`.
std::string format_ruler_row(const RulerSample& sample, Index length, Index number, std::optional<AnswerPlace> answer);

RulerSample read_ruler_row(const JsonLine& line, DataVersion version = DataVersion::current);
// At least one row. Errors name the file and the line.
std::vector<RulerSample> read_ruler_file(const std::filesystem::path& path);
// Visits the rows without keeping them in memory. `read_again` reads the row from the file again at any later time.
using RulerRowReader = std::function<RulerSample()>;
void for_each_ruler_row(const std::filesystem::path& path,
                        const std::function<void(const RulerSample& row, RulerRowReader read_again)>& visit);

}  // namespace spantrain::inline data
