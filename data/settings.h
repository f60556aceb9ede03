// A recipe's `data` section.
#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "core/index.h"
#include "data/data_version.h"

namespace spantrain::inline data {

struct WeightedTask {
  std::string name;  // one of task_names()
  double weight = 1;

  bool operator==(const WeightedTask&) const = default;
};

struct WeightedFile {
  std::filesystem::path path;  // a file, a folder or a glob: see RowSource
  double weight = 1;

  bool operator==(const WeightedFile&) const = default;
};

// What to do with a row that is longer than the stage's length, or that has no token that carries loss.
enum class Overlong : std::uint8_t { skip, truncate, error, split };

using Columns = std::map<std::string, std::string>;  // from a row's key to the column that holds it

// The order of an answer's values when a question asks for several needle keys. RULER's score accepts any order.
enum class AnswerOrder : std::uint8_t { question, text };

// An empty path stands for the default, which comes from Debian's packages.
struct DataSettings {
  std::vector<WeightedTask> tasks = {{"niah_single_1"}, {"niah_single_2"}};
  std::vector<WeightedFile> files;   // mixed with `tasks` by weight; either list may be empty
  std::filesystem::path validation;  // a file of rows, or empty for none
  std::optional<Overlong> overlong;  // unset: `error` for RULER's rows, `split` for a text file, else `skip`
  std::filesystem::path haystack;
  std::filesystem::path adjectives;
  std::filesystem::path nouns;
  std::string prompt_template = "auto";  // see PromptTemplate
  Index questions = 1;                   // the most questions per training sample, each about other needle keys
  Index keys = 1;                        // the most needle keys per sample of a one-answer task, if above its own
  AnswerOrder answer_order = AnswerOrder::question;  // in training
  std::vector<std::string> wordings = {"ruler"};     // of wording_names(); a training sample draws one
  DataVersion version = DataVersion::current;        // the same in all stages
  bool loss_on_end = true;                           // whether the end token after a generated answer carries loss
  bool pack = false;                                 // whether short rows share a sample
  Columns columns = {};
  std::vector<std::filesystem::path> qa = {};  // files of questions, for qa_1 and qa_2

  bool operator==(const DataSettings&) const = default;
};

}  // namespace spantrain::inline data
