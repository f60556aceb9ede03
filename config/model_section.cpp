#include "config/model_section.h"

#include <algorithm>

#include "checkpoints/config_json.h"

namespace spantrain::inline config {
namespace {

// Spells numbers and booleans as JSON does, and quotes all else.
Node as_json(Node node) {
  if (node.is(Node::Kind::scalar) && !node.quoted) {
    const auto number = parse_number(node.text);
    const auto answer = parse_boolean(node.text);
    if (number) node.text = number_node(*number).text;
    if (answer) node.text = *answer ? "true" : "false";
    node.quoted = !number && !answer;
  }
  for (Node& child : node.children) child = as_json(std::move(child));
  return node;
}

// When --set points `from` elsewhere, the file's keys are about another model, and do not count.
Node config_part(const Node& section) {
  const Node* from = section.find("from");
  Node config = Node::empty(Node::Kind::map);
  for (const Node& child : section.children) {
    const bool is_stale = from != nullptr && from->replaces && !child.from_flag;
    if (child.key == "from" || child.is(Node::Kind::null) || is_stale) continue;
    if (child.key.starts_with("span_attention_")) child.refuse("set attention in the 'attention' section");
    config.add(child.key, as_json(child));
  }
  return config;
}

void read_model_keys(const Node& section, Recipe& recipe) {
  // Beside `from`, the keys may be any family's: they are checked against that model later.
  const Node* type = section.find("model_type");
  const std::string unnamed = section.find("from") != nullptr ? "" : ModelConfig().family;
  std::vector<std::string> keys = config_keys(type != nullptr ? type->text : unnamed);
  keys.emplace_back("from");
  check_keys(section, keys);
  if (const Node* from = section.find("from")) {
    recipe.model_from = read_path_or_hub_name(*from);
    return;
  }
  recipe.model_json = json_text(config_part(section));
  try {
    recipe.model = parse_config(recipe.model_json, "model");
  } catch (const InputError& error) {
    section.blame(error);
  }
}

Node write_model_keys(const Recipe& recipe) {
  Node section = recipe.model_json.empty() ? Node::empty(Node::Kind::map) : parse_yaml(recipe.model_json, "model");
  if (!recipe.model_from.empty()) section.add("from", Node::string(recipe.model_from));
  return section;
}

// Whether `key`, put over the model's own config.json, would change nothing.
bool agrees(const Node& key, Node own) {
  const ModelConfig before = parse_config(json_text(own), "model");
  std::erase_if(own.children, [&key](const Node& child) { return child.key == key.key; });
  own.add(key.key, key);
  try {
    return parse_config(json_text(own), "model") == before;
  } catch (const InputError&) {
    return false;
  }
}

}  // namespace

Field model_field(Recipe& recipe) {
  return {"model", [&recipe](const Node& node) { read_model_keys(node, recipe); },
          [&recipe] { return write_model_keys(recipe); }};
}

void check_description(const Node& section, const ModelConfig& config) {
  const Node own = parse_yaml(format_config(config), "model.from");
  const Node description = config_part(section);
  for (const Node& key : description.children) {
    if (agrees(key, own)) continue;
    const Node* value = own.find(key.key);
    key.refuse(
        fmt::format("the model of 'model.from' has its own sizes, and this one is {}, not {}; remove the key, or name "
                    "another model",
                    value != nullptr ? flow_text(*value) : "absent", flow_text(key)));
  }
}

bool describes_model(const Node& section) { return !config_part(section).children.empty(); }

void describe_absent_model(const Node& section, Recipe& recipe) {
  const Node description = config_part(section);
  const Node& from = *section.find("from");
  const std::string absence = fmt::format("{}: No such file or directory", recipe.model_from.string());
  if (description.children.empty()) from.refuse(absence + "; write a model of the Hub as hf://OWNER/NAME");
  recipe.model_json = json_text(description);
  try {
    recipe.model = parse_config(recipe.model_json, "the keys beside it do not describe a model");
  } catch (const InputError& error) {
    from.refuse(fmt::format("{}, and {}", absence, error.what()));
  }
}

}  // namespace spantrain::inline config
