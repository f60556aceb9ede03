#include "core/json_text.h"

#include <vector>

#include "core/text.h"
#include "core/wrong_files.h"

namespace spantrain::inline core {
namespace {

// The place after the string, or else the one character, that starts at `at`. Past the end if a string is not closed.
std::size_t after_item(std::string_view text, std::size_t at) {
  if (text[at++] != '"') return at;
  while (at < text.size() && text[at] != '"') at += text[at] == '\\' ? 2 : 1;
  return at + 1;
}

int change_of_depth(char sign) { return sign == '{' || sign == '[' ? 1 : sign == '}' || sign == ']' ? -1 : 0; }

std::string_view bare_float_at(std::string_view text) {
  for (const std::string_view word : {"Infinity", "-Infinity", "NaN"}) {
    if (text.front() == word.front() && text.starts_with(word)) return word;
  }
  return {};
}

}  // namespace

std::optional<std::string> json_excess(std::string_view text, const JsonLimits& limits) {
  std::vector<Index> keys;  // of each open list or object
  Index values = 0;
  for (std::size_t at = 0; at < text.size(); at = after_item(text, at)) {
    const char sign = text[at];
    const int change = change_of_depth(sign);
    if (change > 0) keys.push_back(0);
    if (change < 0 && !keys.empty()) keys.pop_back();
    if (std::ssize(keys) > limits.depth) return fmt::format("nested more than {} deep", limits.depth);
    if ((change > 0 || sign == ',') && ++values > limits.values)
      return fmt::format("too large: the limit is {} values", limits.values);
    if (sign == ':' && !keys.empty() && ++keys.back() > limits.keys)
      return fmt::format("too large: the limit is {} keys in an object", limits.keys);
  }
  return std::nullopt;
}

bool json_is_cut_short(std::string_view text) {
  Index depth = 0;
  std::size_t at = 0;
  for (; at < text.size(); at = after_item(text, at)) depth += change_of_depth(text[at]);
  return depth > 0 || at > text.size();
}

std::string explain_bad_json(std::string_view text, std::string_view parser_says) {
  if (const auto wrong = in_place_of_download(text)) return "it is " + *wrong;
  // "[json.exception.parse_error.101] parse error at line 3, column 1: syntax error ... unexpected end of input"
  const std::string_view cause = parser_says.substr(parser_says.find(' ') + 1, 240);
  const bool is_cut = json_is_cut_short(text) && !trim(text).ends_with('}');
  return fmt::format("{}{}", is_cut ? "it is cut short; copy or download it again: " : "", cause);
}

std::string respell_bare_floats(std::string_view text, std::string_view spelling) {
  std::string result;
  std::size_t copied = 0;
  for (std::size_t at = 0; at < text.size();) {
    const std::string_view word = bare_float_at(text.substr(at));
    if (word.empty()) {
      at = after_item(text, at);
    } else {
      result.append(text.substr(copied, at - copied)).append(replace_all(spelling, "{}", word));
      copied = at += word.size();
    }
  }
  return result.append(text.substr(copied));
}

std::string_view json_member(std::string_view text, std::string_view key) {
  const std::string quoted = fmt::format("\"{}\"", key);
  Index depth = 0;
  bool follows_key = false;
  std::size_t begin = 0;
  for (std::size_t at = 0; at < text.size(); at = after_item(text, at)) {
    const int change = change_of_depth(text[at]);
    if (depth == 1 && text[at] == '"') follows_key = text.substr(at).starts_with(quoted);
    if (depth == 1 && change > 0) begin = at;
    depth += change;
    if (depth == 1 && change < 0 && follows_key) return text.substr(begin, at + 1 - begin);
  }
  return {};
}

}  // namespace spantrain::inline core
