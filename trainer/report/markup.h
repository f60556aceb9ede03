#pragma once

#include <string>
#include <string_view>

namespace spantrain {

// Any bytes as the text of an HTML or SVG element or attribute. What XML forbids becomes U+FFFD.
std::string escape_markup(std::string_view text);

}  // namespace spantrain
