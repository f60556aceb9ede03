#include "checkpoints/json_object.h"

#include <cmath>
#include <nlohmann/json.hpp>

#include "core/json_text.h"

namespace spantrain::inline checkpoints {

nlohmann::json parse_json_object(std::string_view text, std::string_view where) {
  if (const auto excess = json_excess(text)) throw InputError("{}: the JSON is {}", where, *excess);
  try {
    nlohmann::json value = nlohmann::json::parse(respell_bare_floats(text, R"({"__float__":"{}"})"));
    require(value.is_object(), "{}: expected a JSON object, found {}", where, value.type_name());
    return value;
  } catch (const nlohmann::json::exception& error) {
    throw InputError("{}: not valid JSON: {}", where, explain_bad_json(text, error.what()));
  }
}

std::optional<Index> as_count(const nlohmann::json& value) {
  if (!value.is_number()) return std::nullopt;
  const double number = value.get<double>();
  if (number < 0 || number > 0x1p56 || number != std::floor(number)) return std::nullopt;
  return value.get<Index>();
}

std::map<Index, std::string> added_tokens(std::string_view tokenizer) {
  using nlohmann::json;
  // The vocabulary, which is nearly all of the text, is passed over.
  const std::string_view list = json_member(tokenizer, "added_tokens");
  std::map<Index, std::string> tokens;
  if (json_excess(list)) return tokens;
  for (const json& token : json::parse(list, nullptr, false)) {
    if (!token.contains("id") || !token.contains("content") || !token["content"].is_string()) continue;
    if (const std::optional<Index> id = as_count(token["id"])) tokens[*id] = token["content"].get<std::string>();
  }
  return tokens;
}

}  // namespace spantrain::inline checkpoints
