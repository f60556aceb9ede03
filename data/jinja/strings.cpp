#include "data/jinja/strings.h"

#include <cstring>

#include "core/text.h"
#include "core/utf8.h"
#include "data/jinja/budget.h"
#include "data/unicode.h"

namespace spantrain::jinja {
namespace {

// Python counts the four separator controls as white space too.
bool is_python_space(std::string_view character) {
  const char32_t code = code_point(character);
  return is_white_space(code) || (code >= 0x1C && code <= 0x1F);
}

std::vector<std::string_view> split_at_spaces(std::string_view text, Index most) {
  std::vector<std::string_view> words;
  for (text = strip(text, Side::left); !text.empty(); text = strip(text, Side::left)) {
    std::size_t end = std::ssize(words) == most ? text.size() : 0;
    while (end < text.size() && !is_python_space(first_character(text.substr(end))))
      end += first_character(text.substr(end)).size();
    Budget::spend_steps();
    Budget::spend_bytes(end);
    words.push_back(text.substr(0, end));
    text.remove_prefix(end);
  }
  return words;
}

}  // namespace

std::vector<std::string_view> characters(std::string_view text) {
  Budget::spend_bytes(text.size() * sizeof(std::string_view));
  std::vector<std::string_view> all;
  for (; !text.empty(); text.remove_prefix(all.back().size())) all.push_back(first_character(text));
  return all;
}

std::string_view strip(std::string_view text, Side side, std::optional<std::string_view> set) {
  const auto goes = [&set](std::string_view character) {
    Budget::spend_bytes(character.size());
    return set ? find_part(*set, character) != std::string_view::npos : is_python_space(character);
  };
  while (side != Side::right && !text.empty() && goes(first_character(text)))
    text.remove_prefix(first_character(text).size());
  while (side != Side::left && !text.empty() && goes(last_character(text)))
    text.remove_suffix(last_character(text).size());
  return text;
}

std::size_t find_part(std::string_view text, std::string_view part, std::size_t from) {
  if (from > text.size() || part.size() > text.size() - from) return std::string_view::npos;
  if (part.empty()) return from;
  const auto* found = static_cast<const char*>(memmem(&text[from], text.size() - from, part.data(), part.size()));
  const std::size_t at = found == nullptr ? text.size() : found - text.data();
  Budget::spend_bytes(at - from + part.size());
  return found == nullptr ? std::string_view::npos : at;
}

std::vector<std::string_view> split_at(std::string_view text, std::optional<std::string_view> separator, Index most) {
  if (!separator) return split_at_spaces(text, most);
  require(!separator->empty(), "the separator is empty");
  std::vector<std::string_view> parts;
  while (std::ssize(parts) != most) {
    const std::size_t at = find_part(text, *separator);
    if (at == std::string_view::npos) break;
    Budget::spend_steps();
    parts.push_back(text.substr(0, at));
    text.remove_prefix(at + separator->size());
  }
  parts.push_back(text);
  return parts;
}

std::vector<std::string_view> split_lines(std::string_view text) {
  std::vector<std::string_view> lines = split_at(text, "\n", -1);
  if (lines.back().empty()) lines.pop_back();
  for (std::string_view& line : lines) {
    if (line.ends_with('\r')) line.remove_suffix(1);
  }
  return lines;
}

std::string replace_parts(std::string_view text, std::string_view from, std::string_view to, Index most) {
  require(!from.empty(), "replacing an empty string is not supported");
  std::string result;
  bool is_first = true;
  for (const std::string_view part : split_at(text, from, most)) {
    if (!is_first) append(result, to);
    append(result, part);
    is_first = false;
  }
  return result;
}

void append(std::string& text, std::string_view more) {
  Budget::check_size(text.size() + more.size());
  Budget::spend_bytes(more.size());
  text += more;
}

std::string lower_case(std::string_view text) {
  Budget::spend_bytes(text.size());
  return unicode_lower(text);
}

std::string upper_case(std::string_view text) {
  Budget::spend_bytes(text.size());
  return unicode_upper(text);
}

std::string capitalized(std::string_view text) {
  const std::string_view first = first_character(text);
  return upper_case(first) + lower_case(text.substr(first.size()));
}

std::string title_case(std::string_view text, std::string_view separators) {
  std::string result;
  bool starts_word = true;
  for (const std::string_view character : characters(text)) {
    result += starts_word ? upper_case(character) : lower_case(character);
    starts_word = separators.empty() ? upper_case(character) == lower_case(character)
                                     : separators.find(character) != std::string_view::npos;
  }
  return result;
}

}  // namespace spantrain::jinja
