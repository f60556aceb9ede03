#include "config/recipe.h"

#include <algorithm>
#include <cmath>

#include "checkpoints/hub/name.h"
#include "config/data_section.h"
#include "config/eval_section.h"
#include "config/model_section.h"
#include "config/rank_timeout.h"
#include "config/sections.h"
#include "config/stages.h"
#include "core/terminal.h"
#include "core/text.h"
#include "data/files/list_files.h"
#include "data/prose.h"

namespace spantrain::inline config {
namespace {

namespace fs = std::filesystem;

const std::vector<std::string> kShardingChoices = {"none", "optimizer", "full", "auto"};  // as in the enumeration

std::optional<Sharding> read_sharding(const Node& node) {
  const std::size_t choice = read_choice(node, kShardingChoices);
  return choice + 1 == kShardingChoices.size() ? std::nullopt : std::optional(static_cast<Sharding>(choice));
}

Field sharding_field(std::optional<Sharding>& sharding) {
  return {"sharding", [&sharding](const Node& node) { sharding = read_sharding(node); },
          [&sharding] { return Node::plain(sharding ? name_of(*sharding) : kShardingChoices.back()); }};
}

Field tokenizer_field(fs::path& tokenizer) {
  Field field = path_field("tokenizer", tokenizer);
  field.read = [&tokenizer](const Node& node) { tokenizer = read_path_or_hub_name(node); };
  return field;
}

Fields recipe_fields(Recipe& recipe) {
  Fields fields = {model_field(recipe), tokenizer_field(recipe.tokenizer)};
  for (Field& field : model_settings_fields(recipe)) fields.push_back(std::move(field));
  fields.push_back(sharding_field(recipe.sharding));
  fields.push_back(count_or_auto_field("context_parallel", recipe.context_parallel, 1));
  fields.push_back(optimizer_field(recipe.optimizer));
  fields.push_back(moe_field(recipe.moe));
  fields.push_back(stages_field(recipe));
  fields.push_back(count_field("validate_every", recipe.validate_every, 0));
  fields.push_back(count_field("stop_after_skips", recipe.stop_after_skips, 1));
  fields.push_back(rank_timeout_field(recipe.rank_timeout));
  fields.push_back(section_field(
      "checkpoint", {count_field("every", recipe.checkpoint.every, 0), count_field("keep", recipe.checkpoint.keep, 1),
                     choice_field("best", recipe.checkpoint.best, {"score", "validation_loss"})}));
  fields.push_back(eval_field(recipe));
  return fields;
}

// Catches a section's key at the top level. For `lr`, a spelling suggestion would offer `lora`, not `optimizer.lr`.
void refuse_keys_of_sections(const Node& root, const Fields& fields) {
  for (const Field& field : fields) {
    if (field.key != "optimizer" && field.key != "attention" && field.key != "data") continue;
    const Node section = field.write();
    for (const Node& child : root.children) {
      require(section.find(child.key) == nullptr, "{0}: unknown key '{1}'; did you mean '{2}.{1}'?", child.origin,
              child.key, field.key);
    }
  }
}

// Records the attention keys that the user wrote. A section with every key comes from a resolved recipe, and is
// ignored.
void note_attention_keys(const Node& parent, Recipe& recipe) {
  const Node* section = parent.find("attention");
  if (section == nullptr || section->children.size() == attention_field(recipe.attention).write().children.size())
    return;
  for (const Node& child : section->children) {
    if (std::ranges::count(recipe.attention_keys, child.key) == 0) recipe.attention_keys.push_back(child.key);
  }
}

}  // namespace

Recipe read_recipe(const Node& root, const AttentionSettings& attention) {
  Recipe recipe;
  recipe.attention.settings = attention;
  const Fields fields = recipe_fields(recipe);
  refuse_keys_of_sections(root, fields);
  check_keys(root, keys_of(fields));
  for (const char* key : {"model", "stages"}) {
    if (root.find(key) == nullptr) root.refuse(fmt::format("a recipe needs '{}'", key));
  }
  read_fields(root, fields);
  note_attention_keys(root, recipe);
  for (const Node& stage : root.find("stages")->children) note_attention_keys(stage, recipe);
  return recipe;
}

void check_exists(const Node& node) {
  const fs::path path = read_path(node);
  std::error_code error;
  if (!fs::exists(fs::status(path, error))) node.refuse(fmt::format("{}: {}", path.string(), error.message()));
}

namespace {

void check_data_exists(const Node& node) {
  const fs::path path = read_data_path(node);
  if (builtin_prose(path)) return;
  if (!is_glob(path)) return check_exists(node);
  if (glob_matches(path).empty()) node.refuse(fmt::format("no file matches {}", path.string()));
}

}  // namespace

void check_files(const Node& node, bool resuming) {
  if (node.key == "file" || node.key == "qa") {
    for (const Node& file : file_nodes(node)) check_data_exists(file);
    return;
  }
  if (node.key == "validation" && node.is(Node::Kind::scalar)) return check_data_exists(node);
  for (const Node& child : node.children) check_files(child, resuming);
  const bool is_data = node.key == "haystack" || node.key == "adjectives" || node.key == "nouns";
  const bool is_tokenizer = node.key == "tokenizer" && !resuming && !is_hub_name(node.text);
  if (node.is(Node::Kind::scalar) && (is_data || is_tokenizer)) check_exists(node);
}

std::string recipe_text(const Recipe& recipe) {
  Recipe copy = recipe;
  return block_text(write_fields(recipe_fields(copy)));
}

Recipe parse_stored_recipe(const std::string& text, const std::string& source) {
  const Node root = parse_yaml(text, source);
  const Node* data = root.find("data");
  // The first release wrote every key that it had, and had no `auto`.
  const Node* name = data != nullptr ? data->find("template") : nullptr;
  const bool has_no_version = name != nullptr && name->text != "auto" && data->find("version") == nullptr;
  return has_no_version ? with_first_data_version(read_recipe(root)) : read_recipe(root);
}

ModelSettings apply_sets(ModelSettings settings, std::span<const std::string> sets) {
  Node root;
  for (const std::string& assignment : sets) apply_set(root, assignment);
  read_fields(root, model_settings_fields(settings));
  check_files(root, false);
  return settings;
}

std::string name_of(Sharding sharding) { return kShardingChoices[static_cast<std::size_t>(sharding)]; }

std::optional<Sharding> parse_sharding(const std::string& text) {
  Node root;
  apply_set(root, "sharding=" + text);
  return read_sharding(root.children.front());
}

Index whole_steps(double steps) {
  constexpr double kMostSteps = 0x1p53;
  return static_cast<Index>(std::ceil(std::min(steps, kMostSteps) * (1 - 1e-12)));
}

const Stage& last_stage(const Recipe& recipe) {
  return *std::find_if(recipe.stages.rbegin(), recipe.stages.rend(),
                       [](const Stage& stage) { return stage.steps > 0; });
}

std::string stage_label(const Recipe& recipe, Index stage) {
  const std::string& name = recipe.stages.at(stage).name;
  return name.empty() ? fmt::format("stage {}", stage) : fmt::format("stage {} ({})", stage, printable_line(name));
}

}  // namespace spantrain::inline config
