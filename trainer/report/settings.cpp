#include "trainer/report/settings.h"

#include <nlohmann/json.hpp>

#include "config/recipe.h"

namespace spantrain::inline report {
namespace {

using nlohmann::ordered_json;

void add_flat(const ordered_json& value, const std::string& key, ordered_json& flat) {
  const bool is_nested = value.is_object() || (value.is_array() && !value.empty() && value.front().is_object());
  if (!is_nested) {
    if (!value.is_null()) flat[key] = value;
    return;
  }
  for (const auto& item : value.items())
    add_flat(item.value(), key.empty() ? item.key() : key + "." + item.key(), flat);
}

}  // namespace

ordered_json json_of(const Node& node) {
  if (node.is(Node::Kind::null)) return nullptr;
  if (node.is(Node::Kind::scalar)) {
    const ordered_json parsed = ordered_json::parse(node.text, nullptr, false);
    return !node.quoted && (parsed.is_number() || parsed.is_boolean()) ? parsed : ordered_json(node.text);
  }
  ordered_json all = node.is(Node::Kind::map) ? ordered_json::object() : ordered_json::array();
  for (const Node& child : node.children) (all.is_object() ? all[child.key] : all.emplace_back()) = json_of(child);
  return all;
}

ordered_json flat_settings(const ordered_json& nested) {
  ordered_json flat = ordered_json::object();
  if (nested.is_object()) add_flat(nested, "", flat);
  return flat;
}

ordered_json recipe_settings(const std::string& recipe) {
  try {
    return flat_settings(json_of(parse_yaml(recipe_text(parse_stored_recipe(recipe, "recipe.yaml")), "recipe.yaml")));
  } catch (const InputError&) {
    return ordered_json::object();
  }
}

std::string setting_text(const ordered_json& value) {
  if (value.is_string()) return value.get<std::string>();
  return value.dump(-1, ' ', false, ordered_json::error_handler_t::replace);
}

}  // namespace spantrain::inline report
