// JSONL: one JSON value on each line.
#pragma once

#include <filesystem>
#include <functional>
#include <nlohmann/json_fwd.hpp>
#include <string_view>

#include "core/index.h"

namespace spantrain {

struct JsonLine {
  const nlohmann::ordered_json& value;
  std::string_view text;
  Index number;  // from 1
};

// Blank lines are passed over; a file of nothing else is an InputError. Any InputError, `visit`'s too, is given the
// file and the line.
void for_each_json_line(const std::filesystem::path& path, const std::function<void(const JsonLine&)>& visit);

}  // namespace spantrain
