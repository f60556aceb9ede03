#include "core/units.h"

#include <charconv>
#include <cmath>
#include <optional>

#include "core/text.h"

namespace spantrain::inline core {
namespace {

// Takes a finite number of 0 or more off the front of `text`.
std::optional<double> take_number(std::string_view& text) {
  double value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, std::chars_format::fixed);
  if (error != std::errc() || !std::isfinite(value) || value < 0) return {};
  text = trim(text.substr(end - text.data()));
  return value;
}

std::optional<double> clock_seconds(std::string_view text) {
  const std::vector<std::string_view> parts = split(text, ":");
  if (parts.size() != 3) return {};  // 3:50 could be hours or minutes
  double seconds = 0;
  for (std::string_view part : parts) {
    const auto value = take_number(part);
    if (!value || !part.empty()) return {};
    seconds = 60 * seconds + *value;
  }
  return seconds;
}

std::optional<double> unit_seconds(std::string_view text) {
  constexpr std::string_view kUnits = "smhd";
  constexpr double kSeconds[] = {1, 60, 3600, 86400};
  double seconds = 0;
  for (bool first = true; !text.empty(); first = false) {
    const auto value = take_number(text);
    if (first && text.empty()) return value;
    if (!value || text.empty() || kUnits.find(text[0]) == std::string_view::npos) return {};
    seconds += *value * kSeconds[kUnits.find(text[0])];
    text = trim(text.substr(1));
  }
  return seconds;
}

}  // namespace

double parse_duration(std::string_view text) {
  const std::string lower = to_lower(trim(text));
  const double seconds =
      (lower.find(':') == std::string::npos ? unit_seconds(lower) : clock_seconds(lower)).value_or(0);
  require(seconds > 0, "'{}' is not a duration above zero, such as 90s, 3h50m or 3:50:00", text);
  return seconds;
}

Index parse_bytes(std::string_view text) {
  const std::string lower = to_lower(trim(text));
  std::string_view unit = lower;
  double bytes = take_number(unit).value_or(0);
  if (const std::size_t power = std::string_view("kmgt").find(unit.substr(0, 1)); !unit.empty() && power < 4) {
    bytes *= std::pow(1024, power + 1);
    unit.remove_prefix(unit.substr(1) == "ib" ? 2 : 1);
  }
  require(bytes >= 1 && bytes < 1e18 && (unit.empty() || unit == "b"), "'{}' is not a size such as 80G or 512M", text);
  return static_cast<Index>(bytes);
}

Index leading_number(std::string_view text) {
  Index number = 0;
  std::from_chars(text.data(), text.data() + text.size(), number);
  return number;
}

std::string format_duration(double seconds) {
  const Index whole = std::llround(seconds);
  if (whole < 60) return fmt::format("{}s", whole);
  if (whole < 3600) return fmt::format("{}m{:02}s", whole / 60, whole % 60);
  return fmt::format("{}h{:02}m", whole / 3600, whole / 60 % 60);
}

std::string format_count(double count) {
  if (count < 999.5) return fmt::format("{:.0f}", count);
  constexpr std::string_view kPrefixes = "KMGTPEZ";
  std::size_t prefix = 0;
  for (count /= 1000; count >= 999.95 && prefix + 1 < kPrefixes.size(); ++prefix) count /= 1000;
  return fmt::format("{:.1f}{}", count, kPrefixes[prefix]);
}

}  // namespace spantrain::inline core
