#include "data/files/tables.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "core/text.h"

namespace spantrain::inline data {
namespace {

constexpr std::size_t kMostColumns = 10'000;

std::string without_quoted_parts(std::string_view line) {
  std::string rest;
  bool is_quoted = false;
  for (const std::string_view part : split(line, "\"")) {
    rest += is_quoted ? "\"\"" : part;
    is_quoted = !is_quoted;
  }
  return rest;
}

bool is_blank_field(const std::string& field) { return trim(field).empty(); }

class CsvReader {
 public:
  explicit CsvReader(std::string_view text) : text_(text) {
    constexpr std::string_view kExcelHint = "sep=";
    const std::string_view start = trim(text);
    const std::string first_line = without_quoted_parts(start.substr(0, start.find_first_of("\r\n")));
    if (text.starts_with(kExcelHint) && first_line.size() == kExcelHint.size() + 1) {
      field_ends_[0] = first_line.back();
      at_ = first_line.size();
      return;
    }
    for (const char candidate : {';', ',', '\t'}) {
      if (first_line.find(candidate) != std::string::npos) field_ends_[0] = candidate;
    }
    const std::vector<std::string_view> names = split(first_line, field_ends_.substr(0, 1));
    const auto is_spaced = [](std::string_view name) { return name.starts_with(' '); };
    has_spaces_ = names.size() > 1 && std::all_of(names.begin() + 1, names.end(), is_spaced);
  }

  // Empty at the end. Rows with nothing in any field are passed over.
  std::vector<std::string> next_row() {
    while ((at_ = std::min(text_.find_first_not_of("\r\n", at_), text_.size())) < text_.size()) {
      row_start_ = at_;
      std::vector<std::string> fields = {next_field()};
      while (accept(field_ends_[0])) {
        if (has_spaces_) accept(' ');
        fields.push_back(next_field());
      }
      if (!std::ranges::all_of(fields, is_blank_field)) return fields;
    }
    return {};
  }

  [[noreturn]] void fail(std::string_view cause) const {
    throw InputError("line {} is not valid CSV: {}", 1 + std::ranges::count(text_.substr(0, row_start_), '\n'), cause);
  }

 private:
  bool accept(char letter) {
    if (at_ == text_.size() || text_[at_] != letter) return false;
    ++at_;
    return true;
  }

  std::string_view take_until(std::string_view ends) {
    const std::size_t begin = at_;
    at_ = std::min(text_.find_first_of(ends, at_), text_.size());
    return text_.substr(begin, at_ - begin);
  }

  std::string next_field() {
    if (!accept('"')) return std::string(take_until(field_ends_));
    std::string field;
    while (true) {
      field += take_until("\"");
      if (!accept('"')) fail("a quote is not closed");
      if (!accept('"')) break;
      field += '"';
    }
    if (!trim(take_until(field_ends_)).empty())
      fail(R"(text follows a closing quote; a quote within quotes is written "")");
    return field;
  }

  std::string_view text_;
  std::string field_ends_ = ",\r\n";
  bool has_spaces_ = false;  // after each delimiter, as the first line shows
  std::size_t at_ = 0;
  std::size_t row_start_ = 0;
};

// In lower case, since people capitalise a table's headings; but two that differ only in case stay as they are.
std::vector<std::string> read_column_names(CsvReader& reader) {
  std::vector<std::string> names = reader.next_row();
  if (names.size() > kMostColumns) reader.fail(fmt::format("it has more than {} columns", kMostColumns));
  std::set<std::string> seen;
  std::multiset<std::string> lowered;
  for (std::string& name : names) {
    name = std::string(trim(name));
    if (!name.empty() && !seen.insert(name).second) reader.fail(fmt::format("two columns are named '{:.40}'", name));
    lowered.insert(to_lower(name));
  }
  for (std::string& name : names) {
    if (lowered.count(to_lower(name)) == 1) name = to_lower(name);
  }
  return names;
}

// Takes the JSON value at the start of `text` off it, and puts it on one line.
std::string take_json_item(std::string_view& text) {
  std::string item;
  Index depth = 0;
  bool in_string = false;
  for (bool is_escaped = false; !text.empty(); text.remove_prefix(1)) {
    const char letter = text.front();
    const bool has_ended = item.ends_with('}') || letter == ',' || letter == ']';
    if (!in_string && depth <= 0 && has_ended) break;
    require(!in_string || (letter != '\n' && letter != '\r'), "not valid JSON: a line ends within a string");
    if (letter == '"' && !is_escaped) in_string = !in_string;
    is_escaped = in_string && !is_escaped && letter == '\\';
    if (!in_string && (letter == '{' || letter == '[')) ++depth;
    if (!in_string && (letter == '}' || letter == ']')) --depth;
    item += !in_string && is_space(letter) ? ' ' : letter;
  }
  require(!trim(item).empty(), "not valid JSON: a value is missing");
  return item;
}

bool take_letter(std::string_view& text, char letter) {
  text = trim(text);
  if (!text.starts_with(letter)) return false;
  text.remove_prefix(1);
  return true;
}

}  // namespace

void for_each_csv_row(std::string_view text, const TakeRow& take) {
  CsvReader reader(text);
  const std::vector<std::string> names = read_column_names(reader);
  for (std::vector<std::string> fields = reader.next_row(); !fields.empty(); fields = reader.next_row()) {
    if (fields.size() != names.size()) {
      reader.fail(fmt::format(
          "it has {} fields and the first line has {}; the first line must name the columns, and a field with a "
          "comma needs quotes",
          fields.size(), names.size()));
    }
    nlohmann::json row;
    for (std::size_t column = 0; column < names.size(); ++column) row[names[column]] = fields[column];
    take(row.dump());
  }
}

void for_each_json_item(std::string_view text, const TakeRow& take) {
  if (!take_letter(text, '[')) {
    for (; !text.empty(); text = trim(text)) take(take_json_item(text));
    return;
  }
  for (bool is_first = true; !take_letter(text, ']'); is_first = false) {
    require(is_first || take_letter(text, ','), "not valid JSON: the array is cut short, or a comma is missing");
    take(take_json_item(text));
  }
  require(trim(text).empty(), "not valid JSON: there is more after the end of the array");
}

}  // namespace spantrain::inline data
