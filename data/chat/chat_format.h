// Conversations as a model's own chat template writes them, with the parts that carry loss.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "data/chat/chat_template.h"
#include "data/chat/turn_delimiters.h"
#include "data/tokenizer.h"

namespace spantrain::inline data {

struct ChatText {
  std::string text;
  std::vector<Range> learnt;  // the byte ranges that carry loss, in order
};

// Any number of threads may use one.
class ChatFormat {
 public:
  // An InputError if the tokenizer has no chat template, or one that cannot render a question.
  explicit ChatFormat(const Tokenizer& tokenizer);

  // What a model is given to answer: the conversation, and the generation prompt.
  std::string prompt(const Conversation& conversation) const;
  // Loss lies on the template's {% generation %} blocks if it has any. Otherwise it lies on each assistant's turn, from
  // where generation would start to the token that ends the turn.
  ChatText training_text(const Conversation& given) const;
  const TurnDelimiters& delimiters() const { return delimiters_; }

 private:
  ChatTemplate template_;
  TurnDelimiters delimiters_;
};

}  // namespace spantrain::inline data
