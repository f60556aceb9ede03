#include "trainer/recipe/recipe.h"

#include <algorithm>

#include "core/terminal.h"
#include "core/text.h"
#include "data/tokenizer.h"
#include "trainer/open_model.h"
#include "trainer/recipe/data_section.h"
#include "trainer/recipe/model_section.h"
#include "trainer/recipe/sections.h"
#include "trainer/recipe/shipped.h"
#include "trainer/recipe/stages.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;

constexpr Index kDefaultVocabulary = 1024;
const std::vector<std::string> kShardingChoices = {"none", "optimizer", "full", "auto"};  // as in the enumeration

std::optional<Sharding> read_sharding(const Node& node) {
  const std::size_t choice = read_choice(node, kShardingChoices);
  return choice + 1 == kShardingChoices.size() ? std::nullopt : std::optional(static_cast<Sharding>(choice));
}

Field sharding_field(std::optional<Sharding>& sharding) {
  return {"sharding", [&sharding](const Node& node) { sharding = read_sharding(node); },
          [&sharding] { return Node::plain(sharding ? name_of(*sharding) : kShardingChoices.back()); }};
}

Fields recipe_fields(Recipe& recipe) {
  Fields fields = {model_field(recipe), path_field("tokenizer", recipe.tokenizer)};
  for (Field& field : model_settings_fields(recipe)) fields.push_back(std::move(field));
  fields.push_back(sharding_field(recipe.sharding));
  fields.push_back(optimizer_field(recipe.optimizer));
  fields.push_back(moe_field(recipe.moe));
  fields.push_back(stages_field(recipe));
  fields.push_back(count_field("validate_every", recipe.validate_every, 0));
  fields.push_back(count_field("stop_after_skips", recipe.stop_after_skips, 1));
  fields.push_back(section_field("checkpoint", {count_field("every", recipe.checkpoint.every, 0),
                                                count_field("keep", recipe.checkpoint.keep, 1)}));
  fields.push_back(eval_field(recipe));
  return fields;
}

// Such as `lr`, which is nearer in spelling to `lora` than to `optimizer`.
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

// `attention` is what the recipe's own section starts from.
Recipe read_recipe(const Node& root, const AttentionSettings& attention = AttentionRecipe().settings) {
  Recipe recipe;
  recipe.attention.settings = attention;
  const Fields fields = recipe_fields(recipe);
  refuse_keys_of_sections(root, fields);
  check_keys(root, keys_of(fields));
  for (const char* key : {"model", "stages"}) {
    if (root.find(key) == nullptr) root.refuse(fmt::format("a recipe needs '{}'", key));
  }
  read_fields(root, fields);
  return recipe;
}

void check_exists(const Node& node) {
  const fs::path path = read_path(node);
  std::error_code error;
  if (!fs::exists(fs::status(path, error))) node.refuse(fmt::format("{}: {}", path.string(), error.message()));
}

// Refuses the first path at or under `node` that leads nowhere. With `resuming`, the checkpoint has the tokenizer.
void check_files(const Node& node, bool resuming) {
  if (node.key == "file") {
    for (const Node& file : file_nodes(node)) check_exists(file);
    return;
  }
  for (const Node& child : node.children) check_files(child, resuming);
  const bool is_data =
      node.key == "validation" || node.key == "haystack" || node.key == "adjectives" || node.key == "nouns";
  if (node.is(Node::Kind::scalar) && (is_data || (node.key == "tokenizer" && !resuming))) check_exists(node);
}

// For a recipe with `model.from`, whose attention starts from that model's.
Recipe read_fine_tune(const Node& root, Recipe draft, const Recipe* resumed) {
  const Node& section = *root.find("model");
  std::error_code error;
  if (fs::exists(draft.model_from, error)) {
    const ModelConfig config = read_model_config(draft.model_from);
    check_description(section, config);
    return read_recipe(root, config.attention.settings);
  }
  if (resumed != nullptr) return read_recipe(root, resumed->attention.settings);
  if (error) check_exists(*section.find("from"));
  describe_absent_model(section, draft);
  Recipe recipe = read_recipe(root, draft.model.attention.settings);
  recipe.model_json = draft.model_json;
  recipe.model = draft.model;
  return recipe;
}

// The `model` keys of a model from scratch that follow from its tokenizer, unless the recipe gives them.
std::map<std::string, std::string> vocabulary_keys(const Recipe& recipe, const Recipe* resumed) {
  if (recipe.tokenizer.empty()) return {{"vocab_size", std::to_string(kDefaultVocabulary)}};
  const bool is_gone = resumed != nullptr && !fs::exists(recipe.tokenizer);
  if (is_gone) {
    return {{"vocab_size", std::to_string(resumed->model.vocab_size)},
            {"eos_token_id", std::to_string(resumed->model.end_tokens.front())}};
  }
  const Tokenizer tokenizer = Tokenizer::from_file(recipe.tokenizer);
  Index end_token = ModelConfig().end_tokens.front();
  for (const char* text : {"<|end_of_text|>", "<|endoftext|>", "</s>"})
    end_token = tokenizer.find(text).value_or(end_token);
  return {{"vocab_size", std::to_string(tokenizer.vocab_size())}, {"eos_token_id", std::to_string(end_token)}};
}

}  // namespace

Recipe load_recipe(const std::string& path_or_name, std::span<const std::string> sets, const Recipe* resumed) {
  const fs::path path = find_recipe(path_or_name);
  Node root = read_yaml(path);
  for (const std::string& assignment : sets) apply_set(root, assignment);
  // The first reading checks every key. The second has the defaults that lie in other files.
  const Recipe draft = read_recipe(root);
  check_files(root, resumed != nullptr);

  if (!draft.model_from.empty()) return read_fine_tune(root, draft, resumed);
  Node& model = *std::ranges::find(root.children, "model", &Node::key);
  for (const auto& [key, value] : vocabulary_keys(draft, resumed)) {
    if (model.find(key) == nullptr) model.add(key, Node::plain(value)).origin = model.origin;
  }
  return model.find("model_type") == nullptr ? read_recipe(root) : read_recipe(root, draft.model.attention.settings);
}

std::string recipe_text(const Recipe& recipe) {
  Recipe copy = recipe;
  return block_text(write_fields(recipe_fields(copy)));
}

Recipe parse_stored_recipe(const std::string& text, const std::string& source) {
  return read_recipe(parse_yaml(text, source));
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

const Stage& last_stage(const Recipe& recipe) {
  return *std::find_if(recipe.stages.rbegin(), recipe.stages.rend(),
                       [](const Stage& stage) { return stage.steps > 0; });
}

std::string stage_label(const Recipe& recipe, Index stage) {
  const std::string& name = recipe.stages.at(stage).name;
  return name.empty() ? fmt::format("stage {}", stage) : fmt::format("stage {} ({})", stage, printable_line(name));
}

}  // namespace spantrain
