#include "data/needle_task.h"

#include "core/text.h"

namespace spantrain {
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

Wording wording_of(const NeedleTask& task) {
  const bool several = task.answers() > 1;
  const std::string one = task.value == ItemKind::uuid ? "uuid" : "number";
  const std::string noun = several ? one + "s" : one;
  const std::string_view verb = several ? "are" : "is";
  return {
      .instruction =
          fmt::format("{0} special magic {1} {2} hidden within the following text. Make sure to memorize it. "
                      "I will quiz you about the {1} afterwards.",
                      several ? "Some" : "A", noun, verb),
      .needle_start = fmt::format("One of the special magic {}s for ", one),
      .question_start = fmt::format("What {} the special magic {} for ", several ? "are all" : "is", noun),
      .question_end = " mentioned in the provided text?",
      .prefix_start = fmt::format("{}{} for ", kAnswerPrefixStart, noun),
      .prefix_end = fmt::format(" mentioned in the provided text {}", verb),
  };
}

std::string list_keys(std::span<const std::string> keys) {
  if (keys.size() == 1) return keys.front();
  return join(keys.first(keys.size() - 1), ", ") + ", and " + keys.back();
}

}  // namespace spantrain
