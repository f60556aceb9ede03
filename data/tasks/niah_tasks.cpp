// The needle tasks of the table in data/needle_task.cpp.
#include <algorithm>

#include "data/needles/needle_writer.h"
#include "data/tasks/task.h"

namespace spantrain::inline data {
namespace {

// Whether the answer prefix lists several needle keys, in any wording.
bool asks_for_several_keys(const NeedleTask& kind, std::string_view answer_prefix) {
  const auto is_of = [&](const std::string& name) {
    return answer_prefix.starts_with(wording_of(kind, name).prefix_start);
  };
  return answer_prefix.find(", and ") != std::string_view::npos && std::ranges::any_of(wording_names(), is_of);
}

Task task_of_needles(const NeedleTask& kind) {
  const auto open = [](const Task& task, const TaskSetup& setup) {
    return std::make_unique<NeedleWriter>(task, setup);
  };
  Task task{.name = std::string(kind.name),
            .open = open,
            .is_needle_task = true,
            .reads_prose = kind.haystack == HaystackKind::essay,
            .reads_words = true};
  if (kind.keys_asked > 1 && kind.values_per_key == 1) {
    // Only the order shows which value the answer gives to which needle key.
    task.score = score_outputs_in_order;
    task.recognises = [&kind](std::string_view /*input*/, std::string_view answer_prefix) {
      return asks_for_several_keys(kind, answer_prefix);
    };
  }
  return task;
}

}  // namespace

std::vector<Task> niah_tasks() {
  std::vector<Task> tasks;
  for (const std::string& name : needle_task_names()) tasks.push_back(task_of_needles(needle_task(name)));
  return tasks;
}

}  // namespace spantrain::inline data
