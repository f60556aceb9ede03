// Reading text files, parsing lengths, suggestions for misspelt names, and string helpers.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain::inline core {

enum class LineEnds : std::uint8_t { unify, keep };  // unify: CRLF and a lone CR become LF

inline constexpr Index kLargestText = Index{1} << 30;

// A user's file or pipe as UTF-8 without a byte-order mark, from any encoding of core/encoding.h. One that is missing,
// too large or not such text is an InputError with its path, the line and the cause.
std::string read_text(const std::filesystem::path& path, LineEnds line_ends = LineEnds::unify,
                      Index most_bytes = kLargestText);
// The same for bytes that have been read from the file `where`.
std::string decode_text(std::string bytes, std::string_view where, LineEnds line_ends = LineEnds::unify);

// "4096", "65_536", "4k", "4K" or "1M" (powers of two), above zero. Anything else is an InputError that quotes `text`.
Index parse_length(std::string_view text);
// The shortest spelling that parse_length() reads back: "192", "4K", "1M".
std::string format_length(Index length);

// The choice that `name` is most likely a misspelling of, if one is close.
std::optional<std::string> nearest_match(std::string_view name, std::span<const std::string> choices);
// The end of a message about an unknown name: "did you mean 'x'?", or else "the choices are a, b, c".
std::string suggest(std::string_view name, std::span<const std::string> choices);

// These know ASCII's spaces and letters only, whatever the locale.
constexpr bool is_space(char letter) { return letter == ' ' || (letter >= '\t' && letter <= '\r'); }
std::string_view trim(std::string_view text);
std::string collapse_spaces(std::string_view text);  // trimmed, with one space for each run of white space
std::string to_lower(std::string_view text);

// Views into `text`, empty ones included: n separators give n + 1 parts.
std::vector<std::string_view> split(std::string_view text, std::string_view separator);
std::string join(std::span<const std::string> parts, std::string_view separator);
std::string replace_all(std::string_view text, std::string_view from, std::string_view to);

}  // namespace spantrain::inline core
