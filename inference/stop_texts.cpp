#include "inference/stop_texts.h"

#include <algorithm>

namespace spantrain::inline inference {

std::string StopTexts::push(std::string_view text) {
  if (matched_) return {};
  held_ += text;
  std::size_t first_match = std::string::npos;
  for (const std::string& stop : stops_) first_match = std::min(first_match, held_.find(stop));
  if (first_match != std::string::npos) {
    matched_ = true;
    return finish().substr(0, first_match);
  }

  const auto starts_a_stop = [this](std::string_view rest) {
    return std::ranges::any_of(stops_, [rest](const std::string& stop) { return stop.starts_with(rest); });
  };
  std::size_t safe = 0;
  while (safe < held_.size() && !starts_a_stop(std::string_view(held_).substr(safe))) ++safe;
  std::string released = held_.substr(0, safe);
  held_.erase(0, safe);
  return released;
}

}  // namespace spantrain::inline inference
