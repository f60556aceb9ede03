// A field ties a recipe key to a variable, so that one table serves to check, to read and to write a section.
#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <limits>
#include <optional>
#include <string>
#include <vector>

#include "config/node.h"
#include "core/index.h"

namespace spantrain::inline config {

struct Field {
  std::string key;
  std::function<void(const Node&)> read;
  std::function<Node()> write;
};
using Fields = std::vector<Field>;

std::vector<std::string> keys_of(const Fields& fields);
// Throws unless `map` is null, or a map whose keys are all among `keys`.
void check_keys(const Node& map, const std::vector<std::string>& keys);
// Reads the keys in the order of `fields`. An absent key leaves its variable unchanged.
void read_fields(const Node& map, const Fields& fields);
Node write_fields(const Fields& fields);

// The range that a numeric key accepts, and its description for error messages.
struct Bounds {
  double least;
  double most;
  const char* wording;
};
inline constexpr double kLargest = std::numeric_limits<double>::max();
inline constexpr Bounds kAnyNumber{-kLargest, kLargest, "a finite number"};
inline constexpr Bounds kNotNegative{0, kLargest, "a number of 0 or more"};
inline constexpr Bounds kPositive{std::numeric_limits<double>::min(), kLargest, "a number above 0"};
inline constexpr Bounds kShare{0, 1, "a number from 0 to 1"};
inline constexpr Bounds kBelowOne{0, 1 - std::numeric_limits<double>::epsilon(), "a number from 0 to below 1"};

// Numbers may be written as 0.5, 1e-4, 1/3, 65_536 or 64K.
std::optional<double> parse_number(std::string_view text);
std::optional<bool> parse_boolean(std::string_view text);
// Formats a number so that any YAML or JSON reader gets the same value back.
Node number_node(double value);

double read_number(const Node& node, Bounds bounds);
Index read_count(const Node& node, Index least);
std::string read_string(const Node& node);
// The index of the node's text in `choices`.
std::size_t read_choice(const Node& node, const std::vector<std::string>& choices);
// Returns a list's items, of which there must be at least one. A string is read as a comma-separated list.
std::vector<Node> read_items(const Node& node);
// Returns an absolute path, or an empty one for null.
std::filesystem::path read_path(const Node& node);
// Like read_path(), but also accepts hf://OWNER/NAME.
std::filesystem::path read_path_or_hub_name(const Node& node);

Field number_field(std::string key, double& value, Bounds bounds);
Field number_field(std::string key, std::optional<double>& value, Bounds bounds);
Field count_field(std::string key, Index& value, Index least);
// `auto` leaves the value empty.
Field count_or_auto_field(std::string key, std::optional<Index>& value, Index least);
Field seed_field(std::string key, std::uint64_t& value);
Field boolean_field(std::string key, bool& value);
Field path_field(std::string key, std::filesystem::path& value);
Field section_field(std::string key, const Fields& fields);
// Like section_field(), but calls `check` after the section's keys are read.
Field checked_section(std::string key, const Fields& fields, const std::function<void(const Node&)>& check);

// `names` are in the order of the enumeration.
template <class Enum>
Field choice_field(std::string key, Enum& value, const std::vector<std::string>& names) {
  return {std::move(key), [&value, names](const Node& node) { value = static_cast<Enum>(read_choice(node, names)); },
          [&value, names] { return Node::plain(names[static_cast<std::size_t>(value)]); }};
}

}  // namespace spantrain::inline config
