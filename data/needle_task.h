// RULER's eight needle tasks.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain::inline data {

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
// The name of the benchmark's own wording (data/needles/wording.h), and how its answer prefix starts.
constexpr std::string_view kRulerWording = "ruler";
constexpr std::string_view kAnswerPrefixStart = " The special magic ";

// "a", or "a, b, and c".
std::string list_keys(std::span<const std::string> keys);

}  // namespace spantrain::inline data
