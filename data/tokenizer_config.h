// Reads tokenizer_config.json and the other files beside a tokenizer.json, as transformers does.
#pragma once

#include <filesystem>
#include <map>
#include <string>
#include <vector>

#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {

using FilesByName = std::map<std::string, std::string>;  // by their paths within a model's folder

inline constexpr const char* kChatTemplateFile = "chat_template.jinja";

struct TokenizerConfig {
  std::vector<AddedToken> added;
  std::map<std::string, std::string> special_tokens;  // as "eos_token", which a chat template may use
  std::map<std::string, std::string> chat_templates;  // "default", and perhaps "tool_use" and others
  bool split_special_tokens = false;
};

// Files that do not concern the tokenizer are passed over.
TokenizerConfig read_tokenizer_config(const FilesByName& files);

// Reads a folder's tokenizer files, except tokenizer.json. Returns none if `folder` is a file.
FilesByName read_tokenizer_files(const std::filesystem::path& folder);
// Replaces the model's tokenizer files with `tokenizer_files`, unless that is empty.
void replace_tokenizer_files(FilesByName& model_files, const FilesByName& tokenizer_files);
// Makes the text of this .jinja file the model's one chat template.
void replace_chat_template(FilesByName& model_files, const std::filesystem::path& file);

}  // namespace spantrain::inline data
