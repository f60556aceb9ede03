#include "data/json_lines.h"

#include <nlohmann/json.hpp>

#include "core/text.h"

namespace spantrain {
namespace {

using Json = nlohmann::ordered_json;

constexpr int kDeepestNesting = 100;

Json parse_row(std::string_view line) {
  try {
    return Json::parse(line, [](int depth, Json::parse_event_t, const Json&) {
      require(depth <= kDeepestNesting, "the row is nested more than {} deep", kDeepestNesting);
      return true;
    });
  } catch (const Json::exception& error) {
    throw InputError("not valid JSON; the file needs one whole object a line: {:.300}", error.what());
  }
}

}  // namespace

void for_each_json_line(const std::filesystem::path& path, const std::function<void(const JsonLine&)>& visit) {
  const std::string text = read_text(path);
  require(!trim(text).empty(), "{} holds no rows", path.string());
  Index number = 0;
  for (const std::string_view line : split(text, "\n")) {
    ++number;
    if (trim(line).empty()) continue;
    try {
      visit({parse_row(trim(line)), trim(line), number});
    } catch (const InputError& error) {
      throw InputError("{}:{}: {}", path.string(), number, error.what());
    }
  }
}

}  // namespace spantrain
