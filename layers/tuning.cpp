#include "layers/tuning.h"

#include <fnmatch.h>

#include <algorithm>

namespace spantrain::inline layers {

bool name_matches(std::string_view pattern, const std::string& name) {
  return fnmatch(fmt::format("*.{}.*", pattern).c_str(), fmt::format(".{}.", name).c_str(), 0) == 0;
}

bool any_matches(std::span<const std::string> patterns, const std::string& name) {
  return std::ranges::any_of(patterns, [&](const std::string& pattern) { return name_matches(pattern, name); });
}

bool target_matches(std::string_view target, const std::string& name) {
  if (target != "all-linear" && target != "*_proj") return name_matches(target, name);
  return name_matches("*_proj", name) || name_matches("*_linear", name);
}

bool LoraSettings::adapts(const std::string& name) const {
  return std::ranges::any_of(targets, [&](const std::string& target) { return target_matches(target, name); });
}

}  // namespace spantrain::inline layers
