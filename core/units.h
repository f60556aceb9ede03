// Parsing and formatting of durations, sizes and counts.
#pragma once

#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline core {

// Seconds, from "90", "45s", "3h50m", "1d12h" or "3:50:00".
double parse_duration(std::string_view text);
// Bytes, from "80G", "1.5GiB", "512MB" or a plain number. The units are powers of two.
Index parse_bytes(std::string_view text);
// The whole number that `text` starts with, or 0.
Index leading_number(std::string_view text);

// "45s", "3m05s", "3h50m".
std::string format_duration(double seconds);
// "950", "12.3K", "38.0M", in powers of ten.
std::string format_count(double count);

}  // namespace spantrain::inline core
