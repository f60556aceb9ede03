// RULER's eight needle tasks, and their wording.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain {

enum class HaystackKind : std::uint8_t { noise, essay, needles };
enum class ItemKind : std::uint8_t { words, number, uuid };

struct NeedleTask {
  std::string_view name;
  HaystackKind haystack;
  ItemKind key;
  ItemKind value;
  Index keys;
  Index values_per_key;
  Index keys_asked;

  Index needles() const { return keys * values_per_key; }
  Index answers() const { return keys_asked * values_per_key; }
};

std::vector<std::string> needle_task_names();
// An unknown name is an InputError that suggests the nearest.
const NeedleTask& needle_task(std::string_view name);

constexpr std::string_view kNoiseLine =
    "The grass is green. The sky is blue. The sun is yellow. Here we go. There and back again.";
constexpr std::string_view kAnswerPrefixStart = " The special magic ";
constexpr std::string_view kKeyToValue = " is:";

// A needle is: needle_start, key, kKeyToValue, space, value, full stop.
// A prompt is three lines: the instruction; the haystack with its needles; question_start, keys, question_end.
// After the template comes the answer prefix: prefix_start, keys, prefix_end.
struct Wording {
  std::string instruction;
  std::string needle_start;
  std::string question_start;
  std::string question_end;
  std::string prefix_start;
  std::string prefix_end;
};

Wording wording_of(const NeedleTask& task);
// "a", or "a, b, and c".
std::string list_keys(std::span<const std::string> keys);

}  // namespace spantrain
