#include "data/unicode.h"

#include <utf8proc.h>

#include <algorithm>
#include <cstdlib>
#include <memory>

#include "core/error.h"
#include "core/utf8.h"

namespace spantrain::inline data {
namespace {

// Putting marks in order takes the square of their number. Unicode's own bound for sane text is 30.
constexpr int kMostMarksInRow = 1000;

const utf8proc_uint8_t* utf8proc_bytes(std::string_view text) {
  return reinterpret_cast<const utf8proc_uint8_t*>(text.data());
}

utf8proc_category_t category_of(char32_t code) { return utf8proc_category(static_cast<utf8proc_int32_t>(code)); }

// `special` becomes the several characters of `expansion`.
std::string change_case(std::string_view text, utf8proc_int32_t (*change)(utf8proc_int32_t), char32_t special,
                        std::string_view expansion) {
  std::string changed;
  for (; !text.empty(); text.remove_prefix(first_character(text).size())) {
    const char32_t code = code_point(text);
    if (code == special) {
      changed += expansion;
    } else {
      append_utf8(changed, change(static_cast<utf8proc_int32_t>(code)));
    }
  }
  return changed;
}

void check_runs_of_marks(std::string_view text) {
  for (int marks = 0; !text.empty(); text.remove_prefix(first_character(text).size())) {
    marks = is_mark(code_point(text)) ? marks + 1 : 0;
    require(marks <= kMostMarksInRow, "the text has more than {} combining marks in a row", kMostMarksInRow);
  }
}

}  // namespace

std::string_view first_character(std::string_view text) {
  std::size_t size = 1;
  while (size < text.size() && !starts_character(text[size])) ++size;
  return text.substr(0, size);
}

std::string_view last_character(std::string_view text) {
  std::size_t start = text.empty() ? 0 : text.size() - 1;
  while (start > 0 && !starts_character(text[start])) --start;
  return text.substr(start);
}

char32_t code_point(std::string_view text) {
  utf8proc_int32_t code = 0;
  return utf8proc_iterate(utf8proc_bytes(text), std::ssize(text), &code) > 0 ? code : 0xFFFD;
}

bool is_white_space(char32_t code) {
  const utf8proc_category_t category = category_of(code);
  return (code >= '\t' && code <= '\r') || code == 0x85 ||
         (category >= UTF8PROC_CATEGORY_ZS && category <= UTF8PROC_CATEGORY_ZP);
}

bool is_word_character(char32_t code) {
  const utf8proc_category_t category = category_of(code);
  return (category >= UTF8PROC_CATEGORY_LU && category <= UTF8PROC_CATEGORY_NL) || category == UTF8PROC_CATEGORY_PC;
}

bool is_mark(char32_t code) {
  const utf8proc_category_t category = category_of(code);
  return category >= UTF8PROC_CATEGORY_MN && category <= UTF8PROC_CATEGORY_ME;
}

bool is_printable(char32_t code) {
  const utf8proc_category_t category = category_of(code);
  return code == ' ' || (category >= UTF8PROC_CATEGORY_LU && category <= UTF8PROC_CATEGORY_SO);
}

std::string unicode_lower(std::string_view text) { return change_case(text, &utf8proc_tolower, U'\u0130', "i\u0307"); }

std::string unicode_upper(std::string_view text) { return change_case(text, &utf8proc_toupper, U'\u00DF', "SS"); }

std::string in_normal_form(std::string_view text, NormalForm form) {
  if (std::ranges::all_of(text, [](char byte) { return (byte & 0x80) == 0; })) return std::string(text);
  check_runs_of_marks(text);
  int options = UTF8PROC_STABLE;
  options |= form == NormalForm::nfc || form == NormalForm::nfkc ? UTF8PROC_COMPOSE : UTF8PROC_DECOMPOSE;
  if (form == NormalForm::nfkc || form == NormalForm::nfkd) options |= UTF8PROC_COMPAT;
  utf8proc_uint8_t* bytes = nullptr;
  const auto size =
      utf8proc_map(utf8proc_bytes(text), std::ssize(text), &bytes, static_cast<utf8proc_option_t>(options));
  const std::unique_ptr<utf8proc_uint8_t, void (*)(void*)> owner(bytes, &std::free);
  if (size < 0) throw InputError("the text cannot be normalized: {}", utf8proc_errmsg(size));
  return {reinterpret_cast<const char*>(bytes), static_cast<std::size_t>(size)};
}

}  // namespace spantrain::inline data
