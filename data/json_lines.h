// JSONL: one JSON value on each line.
#pragma once

#include <filesystem>
#include <functional>
#include <nlohmann/json_fwd.hpp>
#include <string_view>

#include "data/files/row_source.h"

namespace spantrain::inline data {

struct JsonLine {
  const nlohmann::ordered_json& value;
  std::string_view text;  // strict JSON: Python's bare NaN and Infinity have become null
  Index number;           // from 1
  LinePlace place = {};
  std::string_view file = {};  // that it comes from
};

using JsonLineVisitor = std::function<void(const JsonLine&)>;

// Visits each line, holding one in memory at a time. Blank lines are skipped, and a file with only those is an
// InputError. Every InputError, including one from `visit`, is prefixed with the file and the line.
void for_each_json_line(const RowSource& file, const JsonLineVisitor& visit);
void for_each_json_line(const std::filesystem::path& path, const JsonLineVisitor& visit);
// Reads one line again, from the place that for_each_json_line() reported.
void revisit_json_line(const RowSource& file, const LinePlace& place, const JsonLineVisitor& visit);

// An InputError that says where and why, if the text of a whole file is not JSON within the limits.
void check_json(std::string_view text);

}  // namespace spantrain::inline data
