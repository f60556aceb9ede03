#include "trainer/run/load_recipe.h"

#include <algorithm>
#include <map>

#include "checkpoints/hub/hub.h"
#include "config/data_section.h"
#include "config/model_section.h"
#include "config/shipped.h"
#include "data/tokenizer.h"
#include "inference/read_model.h"
#include "layers/attention_settings.h"
#include "trainer/run/epochs.h"

namespace spantrain::inline run {
namespace {

namespace fs = std::filesystem;

constexpr Index kDefaultVocabulary = 1024;

// Replaces a Hub name's branch or tag, under `key`, by its commit. A resumed run keeps the commit that it `had`.
void pin_hub_name(Node& section, const std::string& key, HubFiles files, const fs::path& had) {
  const auto node = std::ranges::find(section.children, key, &Node::key);
  if (node == section.children.end() || !node->is(Node::Kind::scalar) || !is_hub_name(node->text)) return;
  const HubName name = parse_hub_name(node->text);
  if (name.is_pinned()) return;
  const bool is_resumed = is_hub_name(had) && parse_hub_name(had).repository == name.repository;
  node->text = is_resumed ? had.string() : fetch_from_hub(name, files).name.text();
}

// A resumed run has all that it needs in its checkpoint, so failing to download its Hub model is not an error.
bool is_at_hand(const fs::path& path, HubFiles files, const Recipe* resumed, std::error_code& error) {
  try {
    return fs::exists(local_path(path, files), error);
  } catch (const Error&) {
    if (resumed == nullptr) throw;
    return false;
  }
}

// Reads the recipe with the model's attention settings as defaults, and checks that every stage's attention suits the
// model.
Recipe read_recipe_for(const Node& root, const ModelConfig& model) {
  Recipe recipe = read_recipe(root, starting_attention(model));
  for (std::size_t number = 0; number < recipe.stages.size(); ++number) {
    try {
      check_attention(recipe.stages[number].attention.settings, model);
      check_same_search(model.attention.settings, recipe.stages[number].attention.settings);
    } catch (const InputError& error) {
      root.find("stages")->children[number].blame(error);
    }
  }
  return recipe;
}

// For a model that is not there. The keys beside `model.from` stand in for it.
Recipe read_described(const Node& root, Recipe draft) {
  describe_absent_model(*root.find("model"), draft);
  Recipe recipe = read_recipe_for(root, draft.model);
  recipe.model_json = draft.model_json;
  recipe.model = draft.model;
  return recipe;
}

// For a recipe with `model.from`, whose attention starts from that model's.
Recipe read_fine_tune(const Node& root, const Recipe& draft, const Recipe* resumed) {
  const Node& section = *root.find("model");
  std::error_code error;
  if (is_at_hand(draft.model_from, HubFiles::settings, resumed, error)) {
    const ModelConfig config = read_model_config(draft.model_from);
    check_description(section, config);
    return read_recipe_for(root, config);
  }
  if (resumed != nullptr) return read_recipe(root, resumed->attention.settings);
  if (error) check_exists(*section.find("from"));
  return read_described(root, draft);
}

// The `model` keys of a model from scratch that follow from its tokenizer, unless the recipe gives them.
std::map<std::string, std::string> vocabulary_keys(const Recipe& recipe, const Recipe* resumed) {
  if (recipe.tokenizer.empty()) return {{"vocab_size", std::to_string(kDefaultVocabulary)}};
  std::error_code error;
  const bool is_gone = resumed != nullptr && !is_at_hand(recipe.tokenizer, HubFiles::tokenizer, resumed, error);
  if (is_gone) {
    return {{"vocab_size", std::to_string(resumed->model.vocab_size)},
            {"eos_token_id", std::to_string(resumed->model.end_tokens.front())}};
  }
  const DataVersion version = resumed != nullptr ? resumed->data.version : recipe.data.version;
  const Tokenizer tokenizer = Tokenizer::from_file(local_path(recipe.tokenizer, HubFiles::tokenizer), version);
  Index end_token = ModelConfig().end_tokens.front();
  for (const char* text : {"<|end_of_text|>", "<|endoftext|>", "</s>"})
    end_token = tokenizer.find(text).value_or(end_token);
  if (const auto& names = tokenizer.config().special_tokens;
      version != DataVersion::first && names.contains("eos_token"))
    end_token = tokenizer.find(names.at("eos_token")).value_or(end_token);
  return {{"vocab_size", std::to_string(tokenizer.vocab_size())}, {"eos_token_id", std::to_string(end_token)}};
}

// A resumed run keeps the precision that `auto` chose at its start, even on another kind of device.
void pin_precision(Node& root, const Recipe& resumed) {
  const auto precision = std::ranges::find(root.children, "precision", &Node::key);
  if (precision != root.children.end() && precision->text == "auto")
    precision->text = name_of(resumed.tuning.precision);
}

Recipe read_with_defaults(Node root, std::span<const std::string> sets, const Recipe* resumed) {
  for (const std::string& assignment : sets) apply_set(root, assignment);
  // The first reading checks every key, before anything is downloaded. The last has the defaults that lie in other
  // files.
  read_recipe(root);
  check_files(root, resumed != nullptr);
  Node& model = *std::ranges::find(root.children, "model", &Node::key);
  pin_hub_name(model, "from", HubFiles::settings, resumed != nullptr ? resumed->model_from : "");
  pin_hub_name(root, "tokenizer", HubFiles::tokenizer, resumed != nullptr ? resumed->tokenizer : "");
  if (resumed != nullptr) pin_precision(root, *resumed);
  const Recipe draft = read_recipe(root);

  if (!draft.model_from.empty()) return read_fine_tune(root, draft, resumed);
  for (const auto& [key, value] : vocabulary_keys(draft, resumed)) {
    if (model.find(key) == nullptr) model.add(key, Node::plain(value)).origin = model.origin;
  }
  return model.find("model_type") == nullptr ? read_recipe(root) : read_recipe_for(root, draft.model);
}

}  // namespace

Recipe load_recipe(const std::string& path_or_name, std::span<const std::string> sets, const Recipe* resumed) {
  return resolve_recipe(read_yaml(find_recipe(path_or_name)), sets, resumed);
}

Recipe load_recipe_for_sizes(const std::string& path_or_name, std::span<const std::string> sets) {
  const Node root = read_yaml(find_recipe(path_or_name));
  Node changed = root;
  for (const std::string& assignment : sets) apply_set(changed, assignment);
  const Recipe draft = read_recipe(changed);
  if (!is_hub_name(draft.model_from) || !describes_model(*changed.find("model")) ||
      is_in_hub_cache(parse_hub_name(draft.model_from)))
    return resolve_recipe(root, sets, nullptr);
  check_files(changed, false);
  Recipe recipe = read_described(changed, draft);
  turn_epochs_into_steps(recipe, nullptr);
  return recipe;
}

Recipe resolve_recipe(const Node& root, std::span<const std::string> sets, const Recipe* resumed) {
  Recipe recipe = read_with_defaults(root, sets, resumed);
  if (resumed != nullptr && resumed->data.version == DataVersion::first) recipe = with_first_data_version(recipe);
  turn_epochs_into_steps(recipe, resumed);
  return recipe;
}

}  // namespace spantrain::inline run
