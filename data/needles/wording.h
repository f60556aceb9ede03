// The sentences that a needle task is put in: RULER's own, and others that say the same in other words.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "data/needle_task.h"

namespace spantrain::inline data {

// A needle is: needle_start, key, key_to_value, space, value, needle_end.
// A prompt is three lines: the instruction; the haystack with its needles; question_start, keys, question_end.
// After the template comes the answer prefix: prefix_start, keys, prefix_end.
struct Wording {
  std::string instruction;
  std::string needle_start;
  std::string key_to_value;
  std::string needle_end;
  std::string question_start;
  std::string question_end;
  std::string prefix_start;
  std::string prefix_end;
};

std::vector<std::string> wording_names();
// An unknown name is an InputError that suggests the nearest.
Wording wording_of(const NeedleTask& task, std::string_view name = kRulerWording);

}  // namespace spantrain::inline data
