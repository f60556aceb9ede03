#include "inference/prompt_encoder.h"

#include "config/node.h"
#include "data/chat/transcript.h"

namespace spantrain::inline inference {

PromptEncoder::PromptEncoder(const ModelSource& source, std::span<const std::string> sets)
    : tokenizer_(source.tokenizer()),
      trained_(source.settings.data.prompt_template, tokenizer_),
      end_token_(trained_.end_of_turn().value_or(source.stored.config.end_tokens.front())) {
  if (sets_key(sets, "data.template") && trained_.chat_format() == nullptr) return;
  if (tokenizer_.config().chat_templates.empty()) {
    if (trained_.is_chat()) return;
    chat_warning_ = fmt::format(
        "the model has no chat template, so messages are written as '{}{{prompt}}{}'; --set data.template names "
        "another",
        trained_.before(), trained_.after());
    return;
  }
  try {
    chat_format_.emplace(tokenizer_);
  } catch (const InputError& error) {
    can_chat_ = false;  // Plain texts do not need the template.
    chat_warning_ = fmt::format("{}. --set data.template=FILE.jinja names another template", error.what());
  }
}

std::vector<Index> PromptEncoder::encode(Conversation conversation) const {
  require(can_chat_, "{}", chat_warning_);
  if (chat_format_) return tokenizer_.encode(chat_format_->prompt(conversation));

  conversation.messages.push_back({"assistant"});
  const Transcript transcript = render_chat(conversation, trained_);
  std::vector<Index> tokens;
  for (const Exchange& exchange : transcript.exchanges) {
    tokenizer_.encode(exchange.prompt, tokens);
    if (&exchange == &transcript.exchanges.back()) break;
    tokenizer_.encode(exchange.answer, tokens);
    tokens.push_back(end_token_);
  }
  return tokens;
}

std::optional<Index> PromptEncoder::end_of_answer() const {
  return chat_format_ ? chat_format_->delimiters().end_token : trained_.end_of_turn();
}

}  // namespace spantrain::inline inference
