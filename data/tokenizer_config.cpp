#include "data/tokenizer_config.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "core/json_text.h"
#include "core/paths.h"
#include "core/text.h"
#include "data/json_lines.h"

namespace spantrain::inline data {
namespace {

namespace fs = std::filesystem;
using SortedJson = nlohmann::json;

constexpr const char* kSettingsFile = "tokenizer_config.json";
constexpr const char* kSpecialTokensFile = "special_tokens_map.json";
constexpr const char* kAddedTokensFile = "added_tokens.json";
constexpr const char* kChatTemplateJsonFile = "chat_template.json";
constexpr std::string_view kMoreTemplatesFolder = "additional_chat_templates/";
constexpr const char* kTokenizerFiles[] = {kSettingsFile, kSpecialTokensFile, kAddedTokensFile, kChatTemplateFile,
                                           kChatTemplateJsonFile};
constexpr Index kLargestCompanionFile = Index{16} << 20;

SortedJson object_in_file(const FilesByName& files, const char* name) {
  const auto file = files.find(name);
  if (file == files.end()) return SortedJson::object();
  const std::string text = respell_bare_floats(file->second, "null");
  try {
    check_json(text);
  } catch (const InputError& error) {
    throw InputError("{}: {}", name, error.what());
  }
  SortedJson object = SortedJson::parse(text);
  require(object.is_object(), "{} does not hold a JSON object", name);
  return object;
}

// A string, or an object with "content" and flags. The text is empty if it is neither.
AddedToken token_in_config(const SortedJson& entry) {
  if (entry.is_string()) return {entry.get<std::string>()};
  if (!entry.is_object()) return {};
  const bool special = entry.value("special", true);
  return {.text = entry.value("content", ""),
          .special = special,
          .normalized = entry.value("normalized", !special),
          .single_word = entry.value("single_word", false),
          .lstrip = entry.value("lstrip", false),
          .rstrip = entry.value("rstrip", false)};
}

// In the order of their ids.
std::vector<AddedToken> listed_tokens(const SortedJson& settings, const FilesByName& files) {
  std::multimap<Index, AddedToken> by_id;
  const SortedJson decoder = settings.value("added_tokens_decoder", SortedJson::object());
  for (const auto& item : decoder.items()) by_id.emplace(std::atoll(item.key().c_str()), token_in_config(item.value()));
  if (!settings.contains("added_tokens_decoder")) {
    const SortedJson ids = object_in_file(files, kAddedTokensFile);
    for (const auto& item : ids.items()) {
      by_id.emplace(item.value().get<Index>(),
                    AddedToken{.text = item.key(), .special = false, .normalized = true, .is_only_named = true});
    }
  }
  std::vector<AddedToken> tokens;
  for (const auto& entry : by_id) tokens.push_back(entry.second);
  return tokens;
}

void read_special_tokens(const SortedJson& settings, TokenizerConfig& config) {
  const auto add = [&config](const std::string& name, const SortedJson& entry) {
    AddedToken token = token_in_config(entry);
    token.is_only_named = true;
    if (!token.text.empty() && name.ends_with("_token")) config.special_tokens[name] = token.text;
    config.added.push_back(token);
  };
  for (const char* name : {"bos_token", "eos_token", "unk_token", "sep_token", "pad_token", "cls_token", "mask_token"})
    add(name, settings.value(name, SortedJson()));
  for (const auto& item : settings.items()) {
    if (item.key().ends_with("_token")) add(item.key(), item.value());
  }
  for (const char* key : {"extra_special_tokens", "additional_special_tokens"}) {
    const SortedJson more = settings.value(key, SortedJson());
    for (const auto& item : more.items()) add(item.key(), item.value());
  }
}

// One text, or a list of {"name", "template"}.
std::map<std::string, std::string> templates_in_config(const SortedJson& settings) {
  const SortedJson given = settings.value("chat_template", SortedJson());
  if (given.is_string()) return {{"default", given.get<std::string>()}};
  if (given.is_object()) return given.get<std::map<std::string, std::string>>();
  std::map<std::string, std::string> templates;
  for (const SortedJson& entry : given)
    templates[entry.at("name").get<std::string>()] = entry.at("template").get<std::string>();
  return templates;
}

std::map<std::string, std::string> chat_templates_of(const SortedJson& settings, const FilesByName& files) {
  std::map<std::string, std::string> templates;
  for (const auto& [name, text] : files) {
    if (name == kChatTemplateFile) templates["default"] = text;
    if (name.starts_with(kMoreTemplatesFolder) && name.ends_with(".jinja")) templates[fs::path(name).stem()] = text;
  }
  if (templates.empty()) templates = templates_in_config(settings);
  return templates.empty() ? templates_in_config(object_in_file(files, kChatTemplateJsonFile)) : templates;
}

bool is_template_file(const std::string& name) {
  return name == kChatTemplateFile || name == kChatTemplateJsonFile || name.starts_with(kMoreTemplatesFolder);
}

}  // namespace

TokenizerConfig read_tokenizer_config(const FilesByName& files) {
  SortedJson settings = object_in_file(files, kSettingsFile);
  if (!settings.contains("added_tokens_decoder")) settings.update(object_in_file(files, kSpecialTokensFile));
  TokenizerConfig config;
  try {
    config.added = listed_tokens(settings, files);
    read_special_tokens(settings, config);
    config.chat_templates = chat_templates_of(settings, files);
  } catch (const SortedJson::exception& error) {
    throw InputError("{}: a token or the chat template is not in the form that transformers saves: {:.200}",
                     kSettingsFile, error.what());
  }
  std::erase_if(config.added, [](const AddedToken& token) { return token.text.empty(); });
  config.split_special_tokens = settings.value("split_special_tokens", SortedJson()) == true;
  return config;
}

FilesByName read_tokenizer_files(const fs::path& folder) {
  std::error_code absent;
  if (!fs::is_directory(folder, absent)) return {};
  const fs::path home = resolve_snapshot(folder);
  std::vector<std::string> names(std::begin(kTokenizerFiles), std::end(kTokenizerFiles));
  for (const auto& entry : fs::directory_iterator(home / kMoreTemplatesFolder, absent)) {
    if (entry.path().extension() == ".jinja") names.push_back(entry.path().lexically_relative(home));
  }
  FilesByName files;
  for (const std::string& name : names) {
    if (!fs::exists(fs::symlink_status(home / name, absent))) continue;
    check_model_file(home / name);
    files[name] = read_text(home / name, LineEnds::keep, kLargestCompanionFile);
  }
  return files;
}

void replace_tokenizer_files(FilesByName& model_files, const FilesByName& tokenizer_files) {
  if (tokenizer_files.contains(kSettingsFile)) {
    for (const char* name : {kSpecialTokensFile, kAddedTokensFile, "vocab.json", "merges.txt"}) model_files.erase(name);
    std::erase_if(model_files, [](const auto& file) { return is_template_file(file.first); });
  }
  for (const auto& [name, text] : tokenizer_files) model_files[name] = text;
}

void replace_chat_template(FilesByName& model_files, const fs::path& file) {
  const std::string text = read_text(file, LineEnds::keep, kLargestCompanionFile);
  std::erase_if(model_files, [](const auto& known) { return is_template_file(known.first); });
  model_files[kChatTemplateFile] = text;
}

}  // namespace spantrain::inline data
