// From YAML text and --set flags to a Node tree. The only file that knows yaml-cpp.
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/yaml.h>

#include <algorithm>
#include <sstream>
#include <utility>

#include "config/node.h"
#include "core/index.h"
#include "core/text.h"

namespace spantrain::inline config {
namespace {

// YAML aliases can expand a short text into a huge tree, so the expanded size is limited.
constexpr Index kMostValues = 200'000;
constexpr Index kMostBytes = Index{64} << 20;
constexpr int kMostDepth = 32;
constexpr std::size_t kLongestOrigin = 200;  // each value has a copy

std::string too_large() {
  return fmt::format("too large: with its aliases expanded, a recipe may hold {} values and {} MiB, nested {} deep",
                     kMostValues, kMostBytes >> 20, kMostDepth);
}

// A fault at a place in the text.
struct YamlFault {
  YAML::Mark mark;
  std::string problem;
};

// Measures a document with its aliases expanded, without building it, so that an oversized one takes no memory.
class Census : public YAML::EventHandler {
 public:
  static void take(const std::string& text) {
    // yaml-cpp reads ahead through any number of opening brackets.
    if (std::ranges::count_if(text, [](char sign) { return sign == '[' || sign == '{' || sign == ','; }) >
        2 * kMostValues)
      throw YamlFault{YAML::Mark::null_mark(), too_large()};
    // Without this trailing comment, yaml-cpp would accept a quote that is never closed.
    std::istringstream stream(text + "\n#");
    YAML::Parser parser(stream);
    Census census;
    while (parser.HandleNextDocument(census)) {
    }
  }

  // At a stray comma, yaml-cpp starts empty documents for ever.
  void OnDocumentStart(const YAML::Mark& mark) override {
    if (std::exchange(document_start_, mark.pos) == mark.pos) throw YAML::ParserException(mark, "a stray character");
  }
  void OnDocumentEnd() override { anchors_.clear(); }
  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override { add(mark, {1, 0}, anchor); }
  void OnScalar(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                const std::string& value) override {
    add(mark, {1, std::ssize(value)}, anchor);
  }
  // An alias inside its own YAML anchor would make the tree infinite.
  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    if (!anchors_.contains(anchor)) throw YamlFault{mark, too_large()};
    add(mark, anchors_[anchor], YAML::NullAnchor);
  }
  void OnSequenceStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value /*style*/) override {
    open(mark, anchor);
  }
  void OnMapStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value /*style*/) override {
    open(mark, anchor);
  }
  void OnSequenceEnd() override { close(); }
  void OnMapEnd() override { close(); }

 private:
  struct Size {
    Index items = 0;  // values, and the keys of those in maps
    Index bytes = 0;
  };

  void add(const YAML::Mark& mark, Size size, YAML::anchor_t anchor) {
    total_ = {total_.items + size.items, total_.bytes + size.bytes};
    if (total_.items > 2 * kMostValues || total_.bytes > kMostBytes) throw YamlFault{mark, too_large()};
    if (anchor != YAML::NullAnchor) anchors_[anchor] = size;
  }

  void open(const YAML::Mark& mark, YAML::anchor_t anchor) {
    if (std::ssize(open_) > kMostDepth) throw YamlFault{mark, too_large()};
    open_.emplace_back(anchor, total_);
    add(mark, {1, 0}, YAML::NullAnchor);
  }

  void close() {
    const auto [anchor, before] = open_.back();
    open_.pop_back();
    if (anchor != YAML::NullAnchor) anchors_[anchor] = {total_.items - before.items, total_.bytes - before.bytes};
  }

  Size total_;
  std::vector<std::pair<YAML::anchor_t, Size>> open_;  // each with the total at its start
  std::map<YAML::anchor_t, Size> anchors_;
  int document_start_ = -1;
};

std::string dotted(const std::string& parent, const std::string& key) {
  return parent.empty() ? key : parent + "." + key;
}

bool is_indented_by_tab(std::string_view text, int line) {
  for (; line > 0; --line) text.remove_prefix(text.find('\n') + 1);
  return text.substr(0, text.find_first_not_of(" \t")).find('\t') != std::string_view::npos;
}

class Converter {
 public:
  // Every value takes its folder and the start of its origin from `place`.
  explicit Converter(Node place) : place_(std::move(place)) {}

  Node parse(const std::string& text) {
    try {
      Census::take(text);
      const std::vector<YAML::Node> documents = YAML::LoadAll(text);
      if (documents.empty()) return place_;
      for (std::size_t extra = 1; extra < documents.size(); ++extra) {
        require(documents[extra].IsNull(), "{}: a second YAML document starts here; give only one",
                origin(documents[extra].Mark()));
      }
      return convert(documents[0], documents[0].Mark(), place_.name, 0);
    } catch (const YamlFault& fault) {
      throw InputError("{}: {}", origin(fault.mark), fault.problem);
    } catch (const YAML::Exception& error) {
      require(!is_indented_by_tab(text, error.mark.line),
              "{}: not valid YAML: the line is indented with a tab; use spaces", origin(error.mark));
      throw InputError("{}: not valid YAML: {} (quote text that starts with *, - or {{; indent with spaces)",
                       origin(error.mark), error.msg);
    }
  }

 private:
  std::string origin(const YAML::Mark& mark) const {
    return place_.from_flag || mark.is_null() ? place_.origin : fmt::format("{}:{}", place_.origin, mark.line + 1);
  }

  Node convert(const YAML::Node& yaml, const YAML::Mark& mark, const std::string& name, int depth) {
    Node node = place_;
    node.name = name;
    node.origin = origin(mark);
    bytes_ += std::ssize(name) + (yaml.IsScalar() ? std::ssize(yaml.Scalar()) : 0);
    if (++values_ > kMostValues || bytes_ > kMostBytes || depth > kMostDepth) throw YamlFault{mark, too_large()};
    if (yaml.IsScalar()) {
      node.kind = Node::Kind::scalar;
      node.text = yaml.Scalar();
      node.quoted = yaml.Tag() == "!";
    } else if (yaml.IsSequence()) {
      node.kind = Node::Kind::list;
      for (const YAML::Node& item : yaml) {
        const std::string number = std::to_string(node.children.size());
        node.add(number, convert(item, item.Mark(), dotted(name, number), depth + 1));
      }
    } else if (yaml.IsMap()) {
      node.kind = Node::Kind::map;
      convert_entries(yaml, node, depth + 1);
    }
    return node;
  }

  void convert_entries(const YAML::Node& yaml, Node& map, int depth) {
    std::map<std::string, int> lines;
    std::vector<Node> merged;
    for (const auto& entry : yaml) {
      const YAML::Mark mark = entry.first.Mark();
      require(entry.first.IsScalar(), "{}: a key must be a plain word", origin(mark));
      const std::string key = entry.first.Scalar();
      const auto [earlier, is_new] = lines.emplace(key, mark.line + 1);
      if (!is_new) {
        throw YamlFault{mark, fmt::format("the key '{}' is given twice, on line {} and on line {}",
                                          dotted(map.name, key), earlier->second, mark.line + 1)};
      }
      if (key != "<<") {
        map.add(key, convert(entry.second, mark, dotted(map.name, key), depth));
      } else if (entry.second.IsSequence()) {
        for (const YAML::Node& base : entry.second) merged.push_back(convert(base, mark, map.name, depth));
      } else {
        merged.push_back(convert(entry.second, mark, map.name, depth));
      }
    }
    // The map's own keys win, then those of the earlier base.
    for (Node& base : merged) {
      if (!base.is(Node::Kind::map)) base.refuse("'<<' takes a map, or a list of maps");
      for (Node& child : base.children) {
        if (lines.emplace(child.key, 0).second) map.children.push_back(std::move(child));
      }
    }
  }

  Node place_;
  Index values_ = 0;
  Index bytes_ = 0;
};

// Only lists, maps and quoted text are read as YAML, so that a pattern such as *M- or a template needs no quotes.
Node parse_flag_value(const std::string& value, Node place) {
  const bool is_yaml = value.find_first_of("[{\"'") == 0 && !value.starts_with("{prompt}") &&
                       !(place.name.ends_with("template") && value.starts_with('['));
  if (is_yaml) return Converter(std::move(place)).parse(value);
  if (!value.empty() && value != "null") {
    place.kind = Node::Kind::scalar;
    place.text = value;
  }
  return place;
}

// The child of that key or number. One that is absent is made, with the origin of `flag`.
Node& descend(Node& parent, const std::string& key, const Node& flag) {
  const auto child = std::ranges::find(parent.children, key, &Node::key);
  if (child != parent.children.end()) return *child;
  const std::size_t count = parent.children.size();
  require(!parent.is(Node::Kind::scalar), "{}: {} is a single value, with no '{}' in it", flag.origin, parent.name,
          key);
  require(!parent.is(Node::Kind::list) || key == std::to_string(count),
          "{}: {} is a list of {}, numbered from 0; it has no item '{}'", flag.origin, parent.name, count, key);
  if (parent.is(Node::Kind::null)) parent.kind = key == "0" ? Node::Kind::list : Node::Kind::map;
  Node& made = parent.add(key, flag);
  made.name = dotted(parent.name, key);
  return made;
}

}  // namespace

Node parse_yaml(const std::string& text, const std::string& source, const std::filesystem::path& folder) {
  Node place;
  place.origin = source;
  place.folder = folder;
  return Converter(std::move(place)).parse(text);
}

void apply_set(Node& root, const std::string& assignment) {
  Node flag;
  flag.origin = "--set " + assignment.substr(0, kLongestOrigin) + (assignment.size() > kLongestOrigin ? "..." : "");
  flag.folder = std::filesystem::current_path();
  flag.from_flag = true;
  const std::size_t equals = assignment.find('=');
  if (equals == 0 || equals == std::string::npos) flag.refuse("write KEY=VALUE, as in stages.0.steps=5");
  flag.name = trim(std::string_view(assignment).substr(0, equals));

  const std::vector<std::string_view> keys = split(flag.name, ".");
  if (keys.size() > kMostDepth) flag.refuse("the key has too many parts");
  Node* target = &root;
  for (const std::string_view key : keys) target = &descend(*target, std::string(key), flag);
  flag.replaces = target->replaces || (!target->from_flag && !target->is(Node::Kind::null));
  *target = parse_flag_value(assignment.substr(equals + 1), flag);
  target->key = keys.back();
}

bool sets_key(std::span<const std::string> sets, std::string_view dotted_key) {
  Node root;
  for (const std::string& assignment : sets) apply_set(root, assignment);
  const Node* node = &root;
  for (const std::string_view key : split(dotted_key, ".")) {
    if (node != nullptr) node = node->find(key);
  }
  return node != nullptr;
}

}  // namespace spantrain::inline config
