// Unicode character properties and normalization, from utf8proc. All text is UTF-8.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace spantrain::inline data {

// Empty for an empty text.
std::string_view first_character(std::string_view text);
std::string_view last_character(std::string_view text);
// Of the first character; U+FFFD if there is no valid one.
char32_t code_point(std::string_view text);

bool is_white_space(char32_t code);
bool is_word_character(char32_t code);  // as \w
bool is_mark(char32_t code);            // an accent, or another character that combines with the one before
bool is_printable(char32_t code);       // as Python's repr() has it

std::string unicode_lower(std::string_view text);
std::string unicode_upper(std::string_view text);

enum class NormalForm : std::uint8_t { nfc, nfd, nfkc, nfkd };
std::string in_normal_form(std::string_view text, NormalForm form);

}  // namespace spantrain::inline data
