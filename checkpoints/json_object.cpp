#include "checkpoints/json_object.h"

#include <cmath>
#include <nlohmann/json.hpp>

namespace spantrain {
namespace {

// Copying and printing JSON recurse, so nesting must be bounded.
constexpr int kDeepestNesting = 64;

// The size of the string literal that `text` starts with.
std::size_t literal_size(std::string_view text) {
  std::size_t at = 1;
  while (at < text.size() && text[at] != '"') at += text[at] == '\\' ? 2 : 1;
  return std::min(at + 1, text.size());
}

std::string_view bare_float_at(std::string_view text) {
  for (const std::string_view word : {"Infinity", "-Infinity", "NaN"}) {
    if (text.starts_with(word)) return word;
  }
  return {};
}

std::string strict_json(std::string_view text, std::string_view where) {
  std::string result;
  int depth = 0;
  while (!text.empty()) {
    const char first = text.front();
    if (first == '{' || first == '[') ++depth;
    if (first == '}' || first == ']') --depth;
    require(depth <= kDeepestNesting, "{}: the JSON is nested more than {} deep", where, kDeepestNesting);
    if (const std::string_view word = bare_float_at(text); !word.empty()) {
      result += fmt::format(R"({{"__float__":"{}"}})", word);
      text.remove_prefix(word.size());
    } else {
      const std::size_t size = first == '"' ? literal_size(text) : 1;
      result += text.substr(0, size);
      text.remove_prefix(size);
    }
  }
  return result;
}

}  // namespace

nlohmann::json parse_json_object(std::string_view text, std::string_view where) {
  try {
    nlohmann::json value = nlohmann::json::parse(strict_json(text, where));
    require(value.is_object(), "{}: expected a JSON object, found {}", where, value.type_name());
    return value;
  } catch (const nlohmann::json::exception& error) {
    const std::string_view cause = error.what();  // "[json.exception.parse_error.101] parse error at line 3, ..."
    throw InputError("{}: not valid JSON: {}", where, cause.substr(cause.find(' ') + 1, 240));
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
  const auto is_wanted = [](int depth, json::parse_event_t event, const json& value) {
    return depth != 1 || event != json::parse_event_t::key || value == "added_tokens";
  };
  const json object = json::parse(tokenizer, is_wanted, false);
  std::map<Index, std::string> tokens;
  if (!object.contains("added_tokens")) return tokens;
  for (const json& token : object["added_tokens"]) {
    if (!token.contains("id") || !token.contains("content") || !token["content"].is_string()) continue;
    if (const std::optional<Index> id = as_count(token["id"])) tokens[*id] = token["content"].get<std::string>();
  }
  return tokens;
}

}  // namespace spantrain
