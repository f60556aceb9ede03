#include "config/node.h"

#include <algorithm>

#include "core/text.h"
#include "core/utf8.h"

namespace spantrain::inline config {
namespace {

// Valid in both YAML and JSON.
std::string in_quotes(std::string_view text) {
  std::string result = "\"";
  for (const char letter : text) {
    const auto code = static_cast<unsigned char>(letter);
    if (letter == '"' || letter == '\\') {
      result += {'\\', letter};
    } else if (letter == '\n') {
      result += "\\n";
    } else if (code < 0x20 || code == 0x7f) {
      result += fmt::format("\\u{:04x}", code);
    } else {
      result += letter;
    }
  }
  return result + '"';
}

// Other keys, such as paths, need quotes.
bool is_word(std::string_view key) {
  return to_lower(key).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789_") == std::string::npos;
}

std::string one_line(const Node& node, bool quote_keys) {
  if (node.is(Node::Kind::null)) return "null";
  if (node.is(Node::Kind::scalar)) return node.quoted ? in_quotes(node.text) : node.text;
  const bool is_map = node.is(Node::Kind::map);
  std::vector<std::string> items;
  for (const Node& child : node.children) {
    const std::string label =
        is_map ? (quote_keys || !is_word(child.key) ? in_quotes(child.key) : child.key) + ": " : "";
    items.push_back(label + one_line(child, quote_keys));
  }
  return (is_map ? "{" : "[") + join(items, ", ") + (is_map ? "}" : "]");
}

}  // namespace

Node Node::empty(Kind kind) {
  Node node;
  node.kind = kind;
  return node;
}

Node Node::plain(std::string text) {
  Node node = empty(Kind::scalar);
  node.text = std::move(text);
  return node;
}

Node Node::string(std::string text) {
  Node node = plain(std::move(text));
  node.quoted = true;
  return node;
}

const Node* Node::find(std::string_view child_key) const {
  for (const Node& child : children) {
    if (child.key == child_key && !child.is(Kind::null)) return &child;
  }
  return nullptr;
}

Node& Node::add(std::string child_key, Node child) {
  child.key = std::move(child_key);
  return children.emplace_back(std::move(child));
}

void Node::refuse(std::string_view problem) const {
  if (name.empty()) throw InputError("{}: {}", origin, problem);
  throw InputError("{}: {}: {}", origin, name, problem);
}

void Node::blame(const InputError& error) const {
  const std::string_view message = error.what();
  const Node* culprit = this;
  std::size_t earliest = std::string_view::npos;
  for (const Node& child : children) {
    if (const std::size_t place = message.find(child.key); place < earliest) {
      culprit = &child;
      earliest = place;
    }
  }
  throw InputError("{}: {}", culprit->origin, message);
}

std::string flow_text(const Node& node) { return one_line(node, false); }

std::string json_text(const Node& node) {
  Utf8Stream valid;  // a flag may hold any bytes
  std::string text = valid.push(one_line(node, true));
  return text += valid.finish();
}

std::string block_text(const Node& root) {
  std::string text;
  for (const Node& section : root.children) {
    if (section.is(Node::Kind::null)) continue;
    text += section.key + (section.children.empty() ? ": " + flow_text(section) + "\n" : ":\n");
    for (const Node& child : section.children) {
      if (child.is(Node::Kind::null)) continue;
      text += (section.is(Node::Kind::map) ? "  " + child.key + ": " : "  - ") + flow_text(child) + "\n";
    }
  }
  return text;
}

std::map<std::string, std::string> flatten(const Node& map) {
  std::map<std::string, std::string> values;
  for (const Node& child : map.children) {
    if (child.is(Node::Kind::map)) {
      for (const auto& [key, value] : flatten(child)) values[child.key + "." + key] = value;
    } else if (!child.is(Node::Kind::null)) {
      values[child.key] = flow_text(child);
    }
  }
  return values;
}

}  // namespace spantrain::inline config
