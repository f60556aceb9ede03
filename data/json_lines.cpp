#include "data/json_lines.h"

#include <nlohmann/json.hpp>

#include "core/json_text.h"
#include "core/text.h"
#include "core/wrong_files.h"

namespace spantrain::inline data {
namespace {

using Json = nlohmann::ordered_json;

// An ordered_json looks through all of an object's keys for each new one.
constexpr JsonLimits kRowLimits{.depth = 100, .keys = 10'000};

// Files that were joined end to end have their byte-order marks inside.
std::string_view trim_row(std::string_view line) {
  while (line.starts_with("\uFEFF")) line.remove_prefix(3);
  return trim(line);
}

Json parse_row(std::string_view row) {
  if (const auto excess = json_excess(row, kRowLimits)) throw InputError("the row is {}", *excess);
  try {
    return Json::parse(row);
  } catch (const Json::exception& error) {
    if (const auto wrong = in_place_of_download(row)) throw InputError("not valid JSON: this is {}", *wrong);
    require(row != "[" && !row.starts_with("[{"),
            "this is one JSON array, and the file needs one object a line; `jq -c '.[]'` converts it");
    // The parser has seen one line, and calls it line 1.
    const std::string cause = replace_all(std::string_view(error.what()).substr(0, 300), "line 1, ", "");
    throw InputError("not valid JSON; the file needs one whole object a line{}: {}",
                     json_is_cut_short(row) ? ", and this one is cut short or goes on below" : "",
                     cause.substr(cause.find(' ') + 1));
  }
}

void visit_row(const RowSource& file, std::string_view row, const LinePlace& place, const JsonLineVisitor& visit) {
  try {
    const std::string strict = respell_bare_floats(row, "null");
    visit({parse_row(strict), strict, place.number, place, file.part_of(place.number).file});
  } catch (const InputError& error) {
    throw InputError("{}: {}", file.where(place.number), error.what());
  }
}

}  // namespace

void for_each_json_line(const RowSource& file, const JsonLineVisitor& visit) {
  bool has_rows = false;
  file.lines().for_each_line([&](std::string_view line, const LinePlace& place) {
    const std::string_view row = trim_row(line);
    if (row.empty()) return;
    has_rows = true;
    visit_row(file, row, place, visit);
  });
  require(has_rows, "{} holds no rows", file.name());
}

void for_each_json_line(const std::filesystem::path& path, const JsonLineVisitor& visit) {
  for_each_json_line(RowSource(path, 0), visit);
}

void revisit_json_line(const RowSource& file, const LinePlace& place, const JsonLineVisitor& visit) {
  visit_row(file, trim_row(file.lines().line(place)), place, visit);
}

void check_json(std::string_view text) {
  if (const auto excess = json_excess(text)) throw InputError("the JSON is {}", *excess);
  if (Json::accept(text)) return;
  // Parsed for the message alone: no value is kept.
  const auto keep = [](int /*depth*/, Json::parse_event_t /*event*/, const Json& /*value*/) { return false; };
  try {
    const Json nothing = Json::parse(text, keep);
  } catch (const Json::exception& error) {
    throw InputError("{}", explain_bad_json(text, error.what()));
  }
}

}  // namespace spantrain::inline data
