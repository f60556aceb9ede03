// The tables of docs/recipes.md, against what recipes really take.
#include <doctest/doctest.h>

#include <set>

#include "config/stages.h"
#include "core/files.h"
#include "core/text.h"

namespace spantrain {
namespace {

constexpr const char* kBareSections = R"(
model: {hybrid_override_pattern: "M*-"}
lora: {}
eval: {}
stages: [{length: 4k, steps: 100, until: {accuracy: 0.5, hit_rate: 0.5, loss: 1}}]
)";

// Empty unless the whole cell is one piece of code.
std::string code_in(std::string_view cell) {
  const std::vector<std::string_view> parts = split(trim(cell), "`");
  return parts.size() == 3 && parts.front().empty() && parts.back().empty() ? std::string(parts[1]) : "";
}

// Each dotted key, with its default if the table gives that as YAML.
std::map<std::string, std::string> documented_keys() {
  const std::map<std::string_view, std::string> prefixes = {{"## Top level", ""},
                                                            {"## `freeze` and `lora`", "lora."},
                                                            {"## `moe`", "moe."},
                                                            {"## `attention`", "attention."},
                                                            {"## `data`", "data."},
                                                            {"## `optimizer`", "optimizer."},
                                                            {"## `stages`", "stages.0."},
                                                            {"### `until`", "stages.0.until."},
                                                            {"## `checkpoint`", "checkpoint."},
                                                            {"## `eval`", "eval."}};
  const std::string manual = read_bytes(SPANTRAIN_SOURCE_DIR "/docs/recipes.md");
  std::map<std::string, std::string> keys;
  std::string_view heading;
  bool in_table = false;
  for (const std::string_view line : split(manual, "\n")) {
    if (line.starts_with("##")) heading = line;
    in_table = line.starts_with("| Key | Default |") || (in_table && line.starts_with('|'));
    if (!in_table || !line.starts_with("| `") || !prefixes.contains(heading)) continue;
    const std::vector<std::string_view> cells = split(line, "|");
    keys[prefixes.at(heading) + code_in(cells.at(1))] = code_in(cells.at(2));
  }
  return keys;
}

Recipe bare_recipe_with(const std::string& assignment) {
  Node root = parse_yaml(kBareSections, "recipe");
  apply_set(root, assignment);
  return parse_stored_recipe(flow_text(root), "recipe");
}

// With those that have no value. The keys within these three are the user's or the model's.
void collect_keys(const Node& map, const std::string& prefix, std::set<std::string>& keys) {
  for (const Node& child : map.children) {
    keys.insert(prefix + child.key);
    if (child.is(Node::Kind::map) && child.key != "model" && child.key != "tasks" && child.key != "file")
      collect_keys(child, prefix + child.key + ".", keys);
  }
}

TEST_CASE("the manual lists every recipe key under its section, and no other") {
  const std::map<std::string, std::string> documented = documented_keys();
  const Recipe recipe = bare_recipe_with("seed=1");
  std::set<std::string> keys;
  collect_keys(parse_yaml(recipe_text(recipe), "resolved"), "", keys);
  collect_keys(whole_stage(recipe.stages[0]), "stages.0.", keys);
  for (const std::string& key : keys) {
    // A section may have a table in place of a row, and a stage's own sections are those of the recipe.
    const auto is_named = [&documented](const std::string& name) {
      const auto next = documented.lower_bound(name);
      return next != documented.end() && (next->first == name || next->first.starts_with(name + "."));
    };
    CHECK_MESSAGE((is_named(key) || is_named(replace_all(key, "stages.0.", ""))), key);
  }
  for (const auto& entry : documented) {
    try {
      bare_recipe_with(entry.first + "=1");
    } catch (const InputError& error) {
      const std::string message = error.what();
      CHECK_MESSAGE(message.find("unknown key") == std::string::npos, message);
    }
  }
}

TEST_CASE("giving a key the manual's default changes nothing") {
  const std::string plain = recipe_text(parse_stored_recipe(kBareSections, "recipe"));
  Index literal = 0;
  for (const auto& entry : documented_keys()) {
    if (entry.second.empty()) continue;
    ++literal;
    const std::string assignment = entry.first + "=" + entry.second;
    CHECK_MESSAGE((recipe_text(bare_recipe_with(assignment)) == plain), assignment);
  }
  CHECK(literal > 30);
}

}  // namespace
}  // namespace spantrain
