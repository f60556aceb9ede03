#include "data/needle_task.h"

#include "core/text.h"

namespace spantrain::inline data {
namespace {

constexpr NeedleTask kTasks[] = {
    {"niah_single_1", HaystackKind::noise, ItemKind::words, ItemKind::number, 1, 1, 1},
    {"niah_single_2", HaystackKind::essay, ItemKind::words, ItemKind::number, 1, 1, 1},
    {"niah_single_3", HaystackKind::essay, ItemKind::words, ItemKind::uuid, 1, 1, 1},
    {"niah_multikey_1", HaystackKind::essay, ItemKind::words, ItemKind::number, 4, 1, 1},
    {"niah_multikey_2", HaystackKind::needles, ItemKind::words, ItemKind::number, 1, 1, 1},
    {"niah_multikey_3", HaystackKind::needles, ItemKind::uuid, ItemKind::uuid, 1, 1, 1},
    {"niah_multivalue", HaystackKind::essay, ItemKind::words, ItemKind::number, 1, 4, 1},
    {"niah_multiquery", HaystackKind::essay, ItemKind::words, ItemKind::number, 4, 1, 4},
};

}  // namespace

std::vector<std::string> needle_task_names() {
  std::vector<std::string> names;
  for (const NeedleTask& task : kTasks) names.emplace_back(task.name);
  return names;
}

const NeedleTask& needle_task(std::string_view name) {
  for (const NeedleTask& task : kTasks) {
    if (task.name == name) return task;
  }
  throw InputError("there is no task '{}'; {}", name, suggest(name, needle_task_names()));
}

std::string list_keys(std::span<const std::string> keys) {
  if (keys.size() == 1) return keys.front();
  return join(keys.first(keys.size() - 1), ", ") + ", and " + keys.back();
}

}  // namespace spantrain::inline data
