#include "config/fields.h"

#include <algorithm>
#include <charconv>
#include <cmath>

#include "checkpoints/hub/name.h"
#include "core/paths.h"
#include "core/text.h"

namespace spantrain::inline config {
namespace {

constexpr Index kLargestCount = Index{1} << 40;
constexpr std::size_t kLongestPath = 4096;

template <class Number>
std::optional<Number> parse_whole_text(std::string_view text) {
  const std::string digits = replace_all(trim(text.substr(text.starts_with('+') ? 1 : 0)), "_", "");
  Number value{};
  const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), value);
  if (error != std::errc() || end != digits.data() + digits.size()) return {};
  return value;
}

[[noreturn]] void expected(const Node& node, std::string_view what) {
  const std::string found = node.is(Node::Kind::null) ? "nothing" : flow_text(node);
  node.refuse(fmt::format("expected {}, but found {:.80}", what, found));
}

}  // namespace

void check_keys(const Node& map, const std::vector<std::string>& keys) {
  if (!map.is(Node::Kind::map) && !map.is(Node::Kind::null)) expected(map, "keys with values");
  for (const Node& child : map.children) {
    if (std::ranges::count(keys, child.key) > 0) continue;
    const bool lacks_space = std::ranges::count(keys, child.key.substr(0, child.key.find(':'))) > 0;
    throw InputError("{}: unknown key '{:.200}'; {}", child.origin, child.name,
                     lacks_space ? "put a space after the colon" : suggest(child.key, keys));
  }
}

std::vector<std::string> keys_of(const Fields& fields) {
  std::vector<std::string> keys;
  for (const Field& field : fields) keys.push_back(field.key);
  return keys;
}

void read_fields(const Node& map, const Fields& fields) {
  check_keys(map, keys_of(fields));
  for (const Field& field : fields) {
    const auto child = std::ranges::find(map.children, field.key, &Node::key);
    if (child != map.children.end()) field.read(*child);
  }
}

Node write_fields(const Fields& fields) {
  Node map = Node::empty(Node::Kind::map);
  for (const Field& field : fields) map.add(field.key, field.write());
  return map;
}

std::optional<double> parse_number(std::string_view text) {
  if (const std::size_t slash = text.find('/'); slash != std::string_view::npos) {
    const auto above = parse_whole_text<double>(text.substr(0, slash));
    const auto below = parse_whole_text<double>(text.substr(slash + 1));
    if (!above || !below || *below == 0 || std::isnan(*above / *below)) return {};
    return *above / *below;
  }
  if (to_lower(text) == ".inf") return std::numeric_limits<double>::infinity();
  if (const auto value = parse_whole_text<double>(text)) return std::isnan(*value) ? std::nullopt : value;
  try {
    return static_cast<double>(parse_length(text));
  } catch (const InputError&) {
    return {};
  }
}

std::optional<bool> parse_boolean(std::string_view text) {
  const std::string word = to_lower(text);
  if (word == "true" || word == "yes" || word == "on") return true;
  if (word == "false" || word == "no" || word == "off") return false;
  return {};
}

Node number_node(double value) {
  if (std::isinf(value)) return Node::plain(value > 0 ? "Infinity" : "-Infinity");
  const std::string text = fmt::format("{}", value);
  // YAML 1.1 reads 1e-08 as a string, so write 1.0e-08.
  return Node::plain(text.find('.') == std::string::npos ? replace_all(text, "e", ".0e") : text);
}

double read_number(const Node& node, Bounds bounds) {
  const auto value = parse_number(node.text);
  if (!value || *value < bounds.least || *value > bounds.most) expected(node, bounds.wording);
  return *value;
}

Index read_count(const Node& node, Index least) {
  const auto value = parse_number(node.text);
  if (!value || *value != std::floor(*value) || *value < static_cast<double>(least)) {
    expected(node, fmt::format("a whole number of {} or more", least));
  }
  if (*value > kLargestCount) node.refuse(fmt::format("{} is too large", node.text));
  return static_cast<Index>(*value);
}

std::string read_string(const Node& node) {
  if (!node.is(Node::Kind::scalar)) expected(node, "text");
  return node.text;
}

std::size_t read_choice(const Node& node, const std::vector<std::string>& choices) {
  if (!node.is(Node::Kind::scalar)) expected(node, "one of " + join(choices, ", "));
  const auto choice = std::ranges::find(choices, node.text);
  if (choice == choices.end())
    node.refuse(fmt::format("unknown value '{}'; {}", node.text, suggest(node.text, choices)));
  return choice - choices.begin();
}

std::vector<Node> read_items(const Node& node) {
  if (node.is(Node::Kind::list) && !node.children.empty()) return node.children;
  if (!node.is(Node::Kind::scalar)) expected(node, "a list of one item or more");
  std::vector<Node> items;
  Node blank = node;
  blank.text = std::string();
  for (const std::string_view part : split(node.text, ",")) items.emplace_back(blank).text = trim(part);
  return items;
}

std::filesystem::path read_path(const Node& node) {
  if (node.is(Node::Kind::null)) return {};
  const std::string text = read_string(node);
  if (text.empty() || text.find('\0') != std::string::npos) expected(node, "a path");
  if (text.size() > kLongestPath) node.refuse(fmt::format("a path has at most {} bytes", kLongestPath));
  // The path cannot be normalized as text: ".." after a symbolic link means the parent of the link's target.
  std::filesystem::path path;
  for (const std::filesystem::path& part : node.folder / expand_home(text)) {
    std::error_code ignored;
    if (part == ".." && std::filesystem::is_directory(path, ignored)) {
      path = std::filesystem::canonical(path).parent_path();
    } else if (part != "." && !part.empty()) {
      path /= part;
    }
  }
  return path;
}

std::filesystem::path read_path_or_hub_name(const Node& node) {
  if (!node.is(Node::Kind::scalar) || !is_hub_name(node.text)) return read_path(node);
  try {
    return parse_hub_name(node.text).text();
  } catch (const InputError& error) {
    node.refuse(error.what());
  }
}

Field number_field(std::string key, double& value, Bounds bounds) {
  return {std::move(key), [&value, bounds](const Node& node) { value = read_number(node, bounds); },
          [&value] { return number_node(value); }};
}

Field number_field(std::string key, std::optional<double>& value, Bounds bounds) {
  const auto read = [&value, bounds](const Node& node) {
    if (!node.is(Node::Kind::null)) value = read_number(node, bounds);
  };
  return {std::move(key), read, [&value] { return value ? number_node(*value) : Node(); }};
}

Field count_field(std::string key, Index& value, Index least) {
  return {std::move(key), [&value, least](const Node& node) { value = read_count(node, least); },
          [&value] { return Node::plain(std::to_string(value)); }};
}

Field count_or_auto_field(std::string key, std::optional<Index>& value, Index least) {
  const auto read = [&value, least](const Node& node) {
    if (node.text == "auto") return value.reset();
    if (!parse_number(node.text)) expected(node, fmt::format("auto, or a whole number of {} or more", least));
    value = read_count(node, least);
  };
  return {std::move(key), read, [&value] { return Node::plain(value ? std::to_string(*value) : "auto"); }};
}

Field seed_field(std::string key, std::uint64_t& value) {
  const auto read = [&value](const Node& node) {
    const auto seed = parse_whole_text<std::uint64_t>(node.text);
    if (!seed) expected(node, "a whole number from 0 to 2^64 - 1");
    value = *seed;
  };
  return {std::move(key), read, [&value] { return Node::plain(std::to_string(value)); }};
}

Field boolean_field(std::string key, bool& value) {
  const auto read = [&value](const Node& node) {
    const auto answer = parse_boolean(node.text);
    if (!answer) expected(node, "true or false");
    value = *answer;
  };
  return {std::move(key), read, [&value] { return Node::plain(value ? "true" : "false"); }};
}

Field path_field(std::string key, std::filesystem::path& value) {
  return {std::move(key), [&value](const Node& node) { value = read_path(node); },
          [&value] { return value.empty() ? Node() : Node::string(value.string()); }};
}

Field section_field(std::string key, const Fields& fields) {
  return {std::move(key), [fields](const Node& node) { read_fields(node, fields); },
          [fields] { return write_fields(fields); }};
}

Field checked_section(std::string key, const Fields& fields, const std::function<void(const Node&)>& check) {
  Field field = section_field(std::move(key), fields);
  field.read = [fields, check](const Node& node) {
    read_fields(node, fields);
    check(node);
  };
  return field;
}

}  // namespace spantrain::inline config
