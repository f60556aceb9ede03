#include "data/chat/chat_template.h"

#include "data/jinja/methods.h"
#include "data/jinja/parser.h"
#include "data/jinja/printing.h"

namespace spantrain::inline data {
namespace {

jinja::Value value_of_message(const Message& message) {
  jinja::Entries entries = {{"role", message.role}, {"content", message.content}};
  if (!message.reasoning.empty()) {
    for (const char* key : {"reasoning_content", "thinking"}) entries.emplace_back(key, message.reasoning);
  }
  for (const auto& item : message.fields.items()) entries.emplace_back(item.key(), jinja::value_of_json(item.value()));
  return entries;
}

}  // namespace

ChatTemplate::ChatTemplate(const TokenizerConfig& config) : special_tokens_(config.special_tokens) {
  const auto& templates = config.chat_templates;
  require(templates.contains("default"),
          "the model has no chat template, in chat_template.jinja, tokenizer_config.json or chat_template.json; "
          "set data.template to plain, or to the path of a .jinja file");
  try {
    default_ = jinja::parse(templates.at("default"));
    if (templates.contains("tool_use")) tool_use_ = jinja::parse(templates.at("tool_use"));
  } catch (const InputError& error) {
    throw InputError("the chat template, {}", error.what());
  }
}

jinja::Rendering ChatTemplate::render(const Conversation& conversation, bool add_generation_prompt) const {
  jinja::Items messages;
  for (const Message& message : conversation.messages) messages.push_back(value_of_message(message));
  // Of two with one name, the later holds.
  jinja::Entries variables = {{"tools", jinja::Value::none()}, {"documents", jinja::Value::none()}};
  variables.insert(variables.end(), special_tokens_.begin(), special_tokens_.end());
  for (const auto& item : conversation.variables.items())
    variables.emplace_back(item.key(), jinja::value_of_json(item.value()));
  if (conversation.time) variables.emplace_back("strftime_now", jinja::strftime_at(*conversation.time));
  variables.emplace_back("messages", std::move(messages));
  variables.emplace_back("add_generation_prompt", add_generation_prompt);
  try {
    return jinja::render(conversation.has_tools() && !tool_use_.empty() ? tool_use_ : default_, variables);
  } catch (const InputError& error) {
    throw InputError("the chat template, {}", error.what());
  }
}

}  // namespace spantrain::inline data
