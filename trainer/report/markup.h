#pragma once

#include <string>
#include <string_view>

namespace spantrain::inline report {

// Any bytes as the text of an HTML or SVG element or attribute. What XML forbids becomes U+FFFD.
std::string escape_markup(std::string_view text);

// One card of the report. All three arguments are HTML.
std::string section(std::string_view title, std::string_view note, std::string_view figure);

}  // namespace spantrain::inline report
