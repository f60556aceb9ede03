#include "data/files/parquet.h"

#include <algorithm>
#include <cstring>
#include <deque>
#include <nlohmann/json.hpp>
#include <span>

#include "data/files/parquet_column.h"

namespace spantrain::inline data {
namespace {

using ParquetRow = nlohmann::ordered_json;

constexpr int kDeepestSchema = 48;
constexpr std::size_t kMostSchemaFields = 10'000;
constexpr Index kMostRowEntries = Index{1} << 22;

struct SchemaField {
  std::string name;
  bool is_repeated = false;
  bool is_list = false;
  bool is_map = false;
  ParquetLeaf leaf;  // the levels hold for any field, and the type for one without children
  std::vector<SchemaField> children;
};

using SchemaPath = std::vector<const SchemaField*>;

// The file lists its fields depth first. Thrift's numbers are those of SchemaElement in parquet.thrift.
SchemaField take_field(std::span<const ThriftValue>& elements, const ParquetLeaf& outer, int depth) {
  require(!elements.empty() && depth < kDeepestSchema, "the file is damaged: its schema is not valid");
  const ThriftValue& element = elements.front();
  elements = elements.subspan(1);
  const Index repetition = depth == 0 ? 0 : element.number_or(3, 0);  // required, optional, repeated
  const Index meaning = element.number_or(6, -1);
  const Index type = element.number_or(1, 0);
  require(type >= 0 && type <= static_cast<Index>(ParquetType::fixed_bytes),
          "the file has a column of an unknown type");
  SchemaField field{std::string(element.at(4).bytes), repetition == 2, meaning == 3, meaning == 1, outer, {}};
  field.leaf = {static_cast<ParquetType>(type), element.number_or(2, 0),
                outer.most_definition + (repetition > 0 ? 1 : 0), outer.most_repetition + (field.is_repeated ? 1 : 0)};
  for (Index left = element.number_or(5, 0); left > 0; --left)
    field.children.push_back(take_field(elements, field.leaf, depth + 1));
  const auto has_same_name = [&field](const SchemaField& child) {
    return std::ranges::count(field.children, child.name, &SchemaField::name) > 1;
  };
  require(std::ranges::none_of(field.children, has_same_name), "two columns have the same name");
  return field;
}

void collect_paths(const SchemaField& field, SchemaPath path, std::vector<SchemaPath>& paths) {
  for (const SchemaField& child : field.children) {
    path.push_back(&child);
    if (child.children.empty()) paths.push_back(path);
    collect_paths(child, path, paths);
    path.pop_back();
  }
}

// `places` says, for each repeated field on the path, which of its items the entry belongs to.
void put_entry(ParquetRow& row, const SchemaPath& path, int definition, std::span<const std::size_t> places,
               ParquetRow value) {
  ParquetRow* at = &row;
  for (const SchemaField* field : path) {
    at = &(*at)[field->name];
    if (field->is_repeated && at->is_null()) *at = ParquetRow::array();
    if (definition < field->leaf.most_definition) return;
    if (field->is_repeated) at = &(*at)[places[field->leaf.most_repetition]];
  }
  *at = std::move(value);
}

void put_column(ParquetRow& row, const SchemaPath& path, ParquetColumn& column, Index& entries) {
  const ParquetLeaf& leaf = path.back()->leaf;
  std::vector<std::size_t> places(leaf.most_repetition + 1);
  const ParquetColumn::Entry* entry = column.peek();
  require(entry != nullptr && entry->repetition == 0, "the file is damaged: a column has too few rows");
  do {
    require(++entries <= kMostRowEntries, "a row has more than {} values", kMostRowEntries);
    ++places[entry->repetition];
    std::fill(places.begin() + entry->repetition + 1, places.end(), 0);
    put_entry(row, path, entry->definition, places, column.json_of(entry->value));
    column.advance();
    entry = column.peek();
  } while (entry != nullptr && entry->repetition > 0);
}

// A list is stored as {"list": [{"element": item}, ...]}, and a map as {"key_value": [{"key", "value"}, ...]}.
void unwrap(ParquetRow& value, const SchemaField& field) {
  if (!value.is_object()) return;
  for (const SchemaField& child : field.children) {
    ParquetRow& member = value[child.name];
    if (!child.is_repeated) unwrap(member, child);
    if (child.is_repeated) std::ranges::for_each(member, [&child](ParquetRow& item) { unwrap(item, child); });
  }
  if ((!field.is_list && !field.is_map) || field.children.size() != 1) return;
  const SchemaField& repeated = field.children[0];
  ParquetRow plain = field.is_list ? ParquetRow::array() : ParquetRow::object();
  for (ParquetRow& item : value[repeated.name]) {
    if (field.is_list) {
      plain.push_back(std::move(repeated.children.size() == 1 && item.is_object() ? item.front() : item));
    } else if (item.is_object() && !item.empty()) {
      plain[item.front().is_string() ? item.front().get<std::string>() : item.front().dump()] = item.back();
    }
  }
  value = std::move(plain);
}

// The file ends with its description, the size of that, and its signature.
ThriftValue read_description(std::string_view file) {
  require(file.size() >= 12 && file.ends_with("PAR1"), "the Parquet file is cut short; copy or download it again");
  std::uint32_t size = 0;
  std::memcpy(&size, &file[file.size() - 8], sizeof size);
  take_bytes(file, std::ssize(file) - 8 - size);
  return take_thrift_struct(file);
}

}  // namespace

void for_each_parquet_row(std::string_view file, const TakeRow& take) {
  const ThriftValue description = read_description(file);
  std::span<const ThriftValue> elements = description.at(2).members;
  require(elements.size() <= kMostSchemaFields, "the file has more than {} columns", kMostSchemaFields);
  const SchemaField schema = take_field(elements, {}, 0);
  std::vector<SchemaPath> paths;
  collect_paths(schema, {}, paths);
  for (const ThriftValue& group : description.at(4).members) {
    const std::vector<ThriftValue>& chunks = group.at(1).members;
    require(!paths.empty() && chunks.size() == paths.size(), "the file is damaged: its columns do not fit its schema");
    std::deque<ParquetColumn> columns;
    for (std::size_t column = 0; column < paths.size(); ++column)
      columns.emplace_back(file, chunks[column], paths[column].back()->leaf);
    for (Index left = group.at(3).number; left > 0; --left) {
      ParquetRow row;
      Index entries = 0;
      for (std::size_t column = 0; column < paths.size(); ++column)
        put_column(row, paths[column], columns[column], entries);
      unwrap(row, schema);
      take(row.dump(-1, ' ', false, ParquetRow::error_handler_t::replace));
    }
  }
}

}  // namespace spantrain::inline data
