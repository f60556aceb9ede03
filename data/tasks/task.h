// A generated task: how to make a sample, where its evidence lies, and how to score an answer. Each file NAME_tasks.cpp
// of this folder defines one or more, and docs/adding-a-task.md says how to add one.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "data/settings.h"
#include "data/tasks/scoring.h"

namespace spantrain::inline data {

class Ingredients;
class QuestionWriter;

// The tokens that RULER keeps free for the answer to a needle task.
constexpr Index kRulerAnswerTokens = 128;
// In a list of tasks, this name stands for RULER's thirteen.
constexpr std::string_view kRulerTasks = "ruler";

// A training sample keeps room for its real answer, and one for evaluation keeps Task::answer_tokens free.
enum class SampleUse : std::uint8_t { training, evaluation };

struct TaskSetup {
  const DataSettings& settings;
  Ingredients& ingredients;
  std::string_view wording;  // of a needle task
  SampleUse use;
};

struct Task {
  std::string name;
  // Reads what the task needs, and returns the maker of its samples, which also say where their evidence lies.
  std::function<std::unique_ptr<QuestionWriter>(const Task& task, const TaskSetup& setup)> open;
  AnswerScore (*score)(std::string_view prediction, std::span<const std::string> outputs) = score_all_outputs;
  Index answer_tokens = kRulerAnswerTokens;  // the most that a model may generate
  // Whether a row of a file, whatever its name, is a sample of this task. It may be unset.
  std::function<bool(std::string_view input, std::string_view answer_prefix)> recognises = nullptr;
  // The words that every sample repeats, for a tokenizer that is being trained. A needle task has wordings instead.
  std::string fixed_text = {};

  bool has_evidence = true;         // whether the answer lies in one place, so that a sample has a depth
  bool accepts_any_output = false;  // the outputs are alternatives, and training teaches the first
  bool is_needle_task = false;      // it is in the table of data/needle_task.h
  bool reads_prose = false;         // data.haystack
  bool reads_words = false;         // data.words
  bool reads_qa = false;            // data.qa
};

// Of all the files of this folder. The build writes this function.
std::vector<Task> defined_tasks();

std::span<const Task> all_tasks();
std::vector<std::string> task_names();
// Null if there is none.
const Task* find_task(std::string_view name);
// An unknown name is an InputError that suggests the nearest.
const Task& task_named(std::string_view name);
// Whether one of the tasks has this trait, such as &Task::reads_prose.
bool any_task(std::span<const WeightedTask> tasks, bool Task::*trait);

// In RULER's order. A task that is added to spantrain does not join them.
const std::vector<std::string>& ruler_task_names();
// The tasks that one item of a list stands for.
std::vector<std::string> tasks_meant_by(std::string_view name);

// A Task::recognises for rows that have this instruction near their start.
std::function<bool(std::string_view, std::string_view)> has_instruction(std::string_view instruction);

}  // namespace spantrain::inline data
