// A model's own chat template, rendered as transformers' apply_chat_template() does.
#pragma once

#include <map>
#include <string>

#include "data/chat/conversation.h"
#include "data/jinja/evaluator.h"
#include "data/tokenizer_config.h"

namespace spantrain::inline data {

// Any number of threads may use one.
class ChatTemplate {
 public:
  // An InputError if there is no template, or one that cannot be parsed.
  explicit ChatTemplate(const TokenizerConfig& config);

  jinja::Rendering render(const Conversation& conversation, bool add_generation_prompt = false) const;

 private:
  std::map<std::string, std::string> special_tokens_;
  jinja::Block default_;
  jinja::Block tool_use_;  // empty, unless the model has a second template for conversations with tools
};

}  // namespace spantrain::inline data
