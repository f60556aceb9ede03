// CSV files and JSON arrays, row by row.
#pragma once

#include <functional>
#include <string_view>

namespace spantrain::inline data {

// Takes a row as JSON, on one line.
using TakeRow = std::function<void(std::string_view json)>;

// As RFC 4180 has it, with the columns' names in the first row; they are put in lower case. Every value is a string.
// The delimiter is the one that Excel's line "sep=" names, or else a tab, a comma or a semicolon: the first of those
// that the first line holds.
void for_each_csv_row(std::string_view text, const TakeRow& take);

// The items of one array, or objects that follow each other and may each take several lines. They are not parsed.
void for_each_json_item(std::string_view text, const TakeRow& take);

}  // namespace spantrain::inline data
