// Lenient readers of a JSON object's fields. A report is made from files that may be cut off or edited.
#pragma once

#include <algorithm>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>

#include "core/index.h"

namespace spantrain::inline report {

inline std::optional<double> number_in(const nlohmann::json& object, const char* key) {
  const auto found = object.find(key);
  return found != object.end() && found->is_number() ? std::optional(found->get<double>()) : std::nullopt;
}

inline Index count_in(const nlohmann::json& object, const char* key) {
  return static_cast<Index>(std::clamp(number_in(object, key).value_or(0), 0.0, 1e15));
}

inline std::string text_in(const nlohmann::json& object, const char* key) {
  const auto found = object.find(key);
  return found != object.end() && found->is_string() ? found->get<std::string>() : "";
}

inline nlohmann::json list_in(const nlohmann::json& object, const char* key) {
  const auto found = object.find(key);
  return found != object.end() && found->is_array() ? *found : nlohmann::json::array();
}

}  // namespace spantrain::inline report
