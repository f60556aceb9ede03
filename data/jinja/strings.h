// Python's string operations, on UTF-8. Their work counts against the Budget.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain::jinja {

enum class Side : std::uint8_t { left, right, both };

std::vector<std::string_view> characters(std::string_view text);
// Removes white space, Unicode's too, or else the characters of `set`.
std::string_view strip(std::string_view text, Side side = Side::both, std::optional<std::string_view> set = {});
// In linear time. npos if there is none.
std::size_t find_part(std::string_view text, std::string_view part, std::size_t from = 0);
// At most `most` cuts, unless it is negative. Without a separator, it cuts at runs of white space.
std::vector<std::string_view> split_at(std::string_view text, std::optional<std::string_view> separator, Index most);
std::vector<std::string_view> split_lines(std::string_view text);
std::string replace_parts(std::string_view text, std::string_view from, std::string_view to, Index most);
void append(std::string& text, std::string_view more);

std::string lower_case(std::string_view text);
std::string upper_case(std::string_view text);
std::string capitalized(std::string_view text);
// Capitalizes each run of characters that are not among `separators`; without those, each run of letters.
std::string title_case(std::string_view text, std::string_view separators = {});

}  // namespace spantrain::jinja
