#include "layers/tuning.h"

#include <fnmatch.h>

#include <algorithm>

namespace spantrain {

bool name_matches(std::string_view pattern, const std::string& name) {
  return fnmatch(fmt::format("*.{}.*", pattern).c_str(), fmt::format(".{}.", name).c_str(), 0) == 0;
}

bool any_matches(std::span<const std::string> patterns, const std::string& name) {
  return std::ranges::any_of(patterns, [&](const std::string& pattern) { return name_matches(pattern, name); });
}

}  // namespace spantrain
