#include "data/ruler_labels.h"

#include <algorithm>
#include <charconv>

#include "core/text.h"
#include "data/tasks/task.h"

namespace spantrain::inline data {
namespace {

namespace fs = std::filesystem;

// In lower case, with an underscore before, between and after its runs of letters and digits.
std::string as_underscored_words(const fs::path& name) {
  std::string words = "_" + to_lower(name.string()) + "_";
  const auto is_separator = [](char letter) {
    return (letter < 'a' || letter > 'z') && (letter < '0' || letter > '9');
  };
  std::ranges::replace_if(words, is_separator, '_');
  return words;
}

// Other numbers in a path, such as a year or a shard's, are hardly ever multiples of 1024.
std::optional<Index> length_of_word(std::string_view word) {
  std::int32_t number = 0;
  const char* end = std::from_chars(word.data(), word.data() + word.size(), number).ptr;
  const std::string_view unit = word.substr(end - word.data());
  const Index length = Index{number} * (unit == "k" ? 1 << 10 : unit == "m" ? 1 << 20 : unit.empty() ? 1 : 0);
  return length > 0 && length % 1024 == 0 ? std::optional(length) : std::nullopt;
}

}  // namespace

std::optional<std::string> task_in_path(const fs::path& file) {
  for (const fs::path& part : {file.filename(), fs::absolute(file).parent_path().filename()}) {
    for (const Task& task : all_tasks()) {
      // The other names are short enough to occur within a word.
      const bool is_named = task.is_needle_task
                                ? part.string().find(task.name) != std::string::npos
                                : as_underscored_words(part).find("_" + task.name + "_") != std::string::npos;
      if (is_named) return task.name;
    }
  }
  return std::nullopt;
}

std::optional<Index> length_in_path(const fs::path& file) {
  constexpr int kParts = 4;
  fs::path rest = fs::absolute(file);
  for (int part = 0; part < kParts; ++part, rest = rest.parent_path()) {
    const std::string words = as_underscored_words(rest.filename());
    const std::vector<std::string_view> all = split(words, "_");
    if (part > 0 && all.size() != 3) continue;  // a folder's whole name must be the length
    for (const std::string_view word : all) {
      if (const std::optional<Index> length = length_of_word(word)) return length;
    }
  }
  return std::nullopt;
}

}  // namespace spantrain::inline data
