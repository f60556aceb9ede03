// What the report and the comparison share: the frame and style sheet of a page, and how figures are written.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace spantrain::inline report {

inline constexpr const char* kNoValue = "–";

// One HTML file that needs no other. `kind` stands above the title. `head` and `body` are HTML.
std::string whole_page(std::string_view kind, std::string_view title, std::string_view head, std::string_view body);

std::string format_loss(std::optional<double> loss);
std::string format_share(std::optional<double> share);

}  // namespace spantrain::inline report
