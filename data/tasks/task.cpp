#include "data/tasks/task.h"

#include <algorithm>

#include "core/text.h"

namespace spantrain::inline data {

std::span<const Task> all_tasks() {
  static const std::vector<Task> tasks = defined_tasks();
  return tasks;
}

std::vector<std::string> task_names() {
  std::vector<std::string> names;
  for (const Task& task : all_tasks()) names.push_back(task.name);
  return names;
}

const Task* find_task(std::string_view name) {
  const std::span<const Task> tasks = all_tasks();
  const auto task = std::ranges::find(tasks, name, &Task::name);
  return task == tasks.end() ? nullptr : &*task;
}

const Task& task_named(std::string_view name) {
  const Task* task = find_task(name);
  if (task == nullptr) throw InputError("there is no task '{}'; {}", name, suggest(name, task_names()));
  return *task;
}

bool any_task(std::span<const WeightedTask> tasks, bool Task::*trait) {
  return std::ranges::any_of(tasks, [trait](const WeightedTask& task) { return task_named(task.name).*trait; });
}

const std::vector<std::string>& ruler_task_names() {
  static const std::vector<std::string> names = {"niah_single_1",
                                                 "niah_single_2",
                                                 "niah_single_3",
                                                 "niah_multikey_1",
                                                 "niah_multikey_2",
                                                 "niah_multikey_3",
                                                 "niah_multivalue",
                                                 "niah_multiquery",
                                                 "vt",
                                                 "cwe",
                                                 "fwe",
                                                 "qa_1",
                                                 "qa_2"};
  return names;
}

std::vector<std::string> tasks_meant_by(std::string_view name) {
  return name == kRulerTasks ? ruler_task_names() : std::vector{task_named(name).name};
}

std::function<bool(std::string_view, std::string_view)> has_instruction(std::string_view instruction) {
  constexpr std::size_t kNearStart = 1000;  // a chat template may come first
  return [wanted = std::string(instruction)](std::string_view input, std::string_view /*answer_prefix*/) {
    return input.substr(0, kNearStart).find(wanted) != std::string_view::npos;
  };
}

}  // namespace spantrain::inline data
