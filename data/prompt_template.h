// The text that goes around a prompt: a recipe's `data.template`.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "data/tokenizer.h"

namespace spantrain::inline data {

class ChatFormat;

constexpr std::string_view kEndOfTurn = "<|im_end|>";

// Whether `data.template` is the path of a chat template. Its text has to be put among the model's files, with
// replace_chat_template(): from then on it is the model's own.
bool is_template_path(std::string_view name_or_text);
// Whether `data.template` is such a path, or "model".
bool names_chat_template(std::string_view name_or_text);

// The choices are:
//   plain      nothing around a prompt
//   model      the tokenizer's chat template, with thinking off
//   auto       `model` for conversations if there is a chat template, and `plain` for all else
//   nemotron   `model` if there is a chat template, or else Nemotron-3-Nano's
//   any text that holds {prompt} once
class PromptTemplate {
 public:
  // For a tokenizer that has no chat template and no begin token. Any other text is an InputError.
  explicit PromptTemplate(std::string_view name_or_text = "plain");
  PromptTemplate(std::string_view name_or_text, const Tokenizer& tokenizer);

  // Wraps the prompt in the template. A prompt that is already wrapped is not wrapped again.
  std::string apply(std::string_view prompt) const;
  bool is_applied_to(std::string_view prompt) const;
  // Like apply(), for a follow-up prompt that comes after an answer's end token.
  std::string apply_after_answer(std::string_view prompt) const;

  // The begin token goes before any text that is not in a chat template. It is a part of before().
  const std::string& begin_text() const { return begin_text_; }
  std::string with_begin_text(std::string_view text) const;
  const std::string& before() const { return before_; }
  const std::string& after() const { return after_; }
  const std::string& between_turns() const { return between_turns_; }

  // Whether prompts go into a chat template: the model's, or the built-in one.
  bool is_chat() const { return is_chat_; }
  // The model's chat template, if conversations are rendered by it. An InputError if it is one that we cannot use.
  const ChatFormat* chat_format() const;
  // The token that ends an answer, if that is not left to the model's config.
  std::optional<Index> end_of_turn() const { return end_of_turn_; }
  // Like end_of_turn(), but also set if the model's chat template is used only for conversations.
  std::optional<Index> end_of_any_turn() const;
  DataVersion version() const { return version_; }

 private:
  void use_model_template();

  DataVersion version_ = DataVersion::current;
  std::string begin_text_;
  std::string before_;
  std::string after_;
  std::string between_turns_;
  std::vector<std::string> turn_marks_;  // the added tokens of a chat template's before(), but for the begin token
  bool is_chat_ = false;
  std::optional<Index> end_of_turn_;
  std::shared_ptr<const ChatFormat> chat_format_;
  std::string chat_format_error_;
};

// What a model is given for one question in its own chat template, with that template's defaults.
std::string chat_prompt(const Tokenizer& tokenizer, std::string_view question);

}  // namespace spantrain::inline data
