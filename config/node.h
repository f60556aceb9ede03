// A YAML document as a plain tree, in which every value remembers where it was written.
#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/error.h"

namespace spantrain::inline config {

struct Node {
  enum class Kind : std::uint8_t { null, scalar, list, map };

  Kind kind = Kind::null;
  std::string key;   // in its map, or its number in its list
  std::string text;  // of a scalar
  bool quoted = false;
  std::vector<Node> children;

  std::string name;              // the dotted key from the root
  std::string origin;            // "demo.yaml:12", or "--set seed=3"
  std::filesystem::path folder;  // where relative paths start
  bool from_flag = false;
  bool replaces = false;  // a flag's value took the place of one in the file

  static Node plain(std::string text);
  static Node string(std::string text);
  static Node empty(Kind kind);

  bool is(Kind other) const { return kind == other; }
  // The child of that key, unless it is absent or null.
  const Node* find(std::string_view child_key) const;
  Node& add(std::string child_key, Node child);

  // Throws an InputError: "origin: name: problem".
  [[noreturn]] void refuse(std::string_view problem) const;
  // Throws `error`, which is about some key of this map, with the origin of the key that it names.
  [[noreturn]] void blame(const InputError& error) const;
};

// Applies `<<` merges and refuses repeated keys. `source` names the text in messages.
Node parse_yaml(const std::string& text, const std::string& source, const std::filesystem::path& folder = {});
// Reads a recipe file. Its comments may be in any encoding.
Node read_yaml(const std::filesystem::path& path);
// Applies one KEY=VALUE of the command line.
void apply_set(Node& root, const std::string& assignment);
// Whether these KEY=VALUEs give `dotted_key` a value, by its own name or within a map.
bool sets_key(std::span<const std::string> sets, std::string_view dotted_key);

// Writes block-style YAML: one line per key of a map, and one line per item of a list of maps.
std::string block_text(const Node& root);
// Writes flow-style YAML, on one line.
std::string flow_text(const Node& node);
std::string json_text(const Node& node);
// Maps each dotted key to its value's flow_text(). Nested maps are flattened.
std::map<std::string, std::string> flatten(const Node& map);

}  // namespace spantrain::inline config
