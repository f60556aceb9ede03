#include "data/rows/columns.h"

#include <algorithm>

#include "core/text.h"
#include "data/chat/read_conversation.h"

namespace spantrain::inline data {

const std::vector<std::string>& row_keys() {
  static const std::vector<std::string> keys = {
      "text",    "prompt",        "completion", "messages", "instruction",         "input", "output", "outputs",
      "history", "answer_prefix", "system",     "tools",    "chat_template_kwargs"};
  return keys;
}

std::optional<Json> with_columns_renamed(const Json& row, const Columns& columns) {
  static const std::vector<std::vector<std::string>> formats = {
      {"text"}, {"prompt", "completion"}, {"messages"}, {"instruction", "output"}, {"outputs"}};
  // A CSV file's columns are read in lower case.
  const auto name_in_row = [&row](const std::string& column) {
    return row.contains(column) ? column : to_lower(column);
  };
  const auto is_in_row = [&](const auto& column) { return has_field(row, name_in_row(column.second).c_str()); };
  if (std::ranges::none_of(columns, is_in_row)) return std::nullopt;

  const auto is_named = [&](const std::vector<std::string>& format) {
    return std::ranges::any_of(format, [&columns](const std::string& key) { return columns.contains(key); });
  };
  const bool names_format = std::ranges::any_of(formats, is_named);
  Json renamed = row;
  for (const std::vector<std::string>& format : formats) {
    if (!names_format || is_named(format)) continue;
    for (const std::string& key : format) renamed.erase(key);
  }
  for (const auto& [key, column] : columns) {
    require(row.contains(name_in_row(column)), R"(data.columns.{}: the row has no column "{}")", key, column);
    renamed[key] = row[name_in_row(column)];
  }
  return renamed;
}

}  // namespace spantrain::inline data
