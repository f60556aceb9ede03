// A recipe's `data` section.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "core/index.h"

namespace spantrain {

struct WeightedTask {
  std::string name;  // one of needle_task_names()
  double weight = 1;

  bool operator==(const WeightedTask&) const = default;
};

// An empty path stands for the default, which comes from Debian's packages.
struct DataSettings {
  std::vector<WeightedTask> tasks = {{"niah_single_1"}, {"niah_single_2"}};
  std::filesystem::path file;  // rows in RULER's format, in place of `tasks`
  std::filesystem::path haystack;
  std::filesystem::path adjectives;
  std::filesystem::path nouns;
  std::string prompt_template = "plain";  // see PromptTemplate
  Index questions = 1;                    // the most in a training sample, each about other keys of its text

  bool operator==(const DataSettings&) const = default;
};

}  // namespace spantrain
