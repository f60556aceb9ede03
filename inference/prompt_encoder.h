// Turns a text or a conversation into the tokens that a model continues.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "data/chat/chat_format.h"
#include "data/prompt_template.h"
#include "inference/model_source.h"

namespace spantrain::inline inference {

// Any number of threads may use one.
class PromptEncoder {
 public:
  // `sets` are those that the model was opened with.
  PromptEncoder(const ModelSource& source, std::span<const std::string> sets);

  const Tokenizer& tokenizer() const { return tokenizer_; }
  // Puts the begin token before a text, if the tokenizer has one.
  std::string with_begin_text(std::string_view text) const { return trained_.with_begin_text(text); }

  // The conversation, and what starts the assistant's answer. It goes into the model's chat template. Without one, it
  // is written as training writes it, in the run's data.template.
  std::vector<Index> encode(Conversation conversation) const;
  // What the user should know about encode(); empty if the chat template is used, or the one that the user named.
  const std::string& chat_warning() const { return chat_warning_; }

  // The tokens that end a text and an answer, besides the model's own end tokens.
  std::optional<Index> end_of_text() const { return trained_.end_of_any_turn(); }
  std::optional<Index> end_of_answer() const;

 private:
  Tokenizer tokenizer_;
  PromptTemplate trained_;
  Index end_token_;
  std::optional<ChatFormat> chat_format_;
  std::string chat_warning_;
  bool can_chat_ = true;
};

}  // namespace spantrain::inline inference
