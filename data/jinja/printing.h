// Values as text, to the letter as Python writes them, and values from JSON.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>

#include "data/jinja/value.h"

namespace spantrain::jinja {

// Python's str(). An undefined value gives nothing.
std::string to_text(const Value& value);

// The options of Python's json.dumps().
struct JsonStyle {
  bool ensure_ascii = false;
  bool sort_keys = false;
  std::optional<std::string> indent;
  std::string after_item = ", ";
  std::string after_key = ": ";
};
std::string to_json_text(const Value& value, const JsonStyle& style = {});

Value value_of_json(const nlohmann::ordered_json& json);

}  // namespace spantrain::jinja
