#include "data/chat/transcript.h"

#include <algorithm>
#include <span>
#include <utility>

#include "core/text.h"
#include "data/jinja/strings.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kThinkStart = "<think>";
constexpr std::string_view kThinkEnd = "</think>";
constexpr std::string_view kThinkingOff = "<think></think>";
constexpr std::string_view kThinkingOn = "<think>\n";

bool holds(std::string_view text, std::string_view part) { return text.find(part) != std::string_view::npos; }

std::string with_reasoning(const Message& message) {
  if (jinja::strip(message.reasoning).empty()) return message.content;
  return fmt::format("{}{}\n{}\n{}", kThinkingOn, message.reasoning, kThinkEnd, message.content);
}

// What follows the assistant's header. Turns before the user's last lose their reasoning.
std::string assistant_text(const Message& message, bool is_history) {
  std::string text = with_reasoning(message);
  const bool opens = holds(text, kThinkStart);
  const bool closes = holds(text, kThinkEnd);
  if (!opens && !closes) text.insert(0, kThinkingOff);
  if (opens && closes && is_history) text.replace(0, text.rfind(kThinkEnd) + kThinkEnd.size(), kThinkingOff);
  return std::string(jinja::strip(text));
}

// What a generation prompt would hold of an assistant's text. A line end that more white space follows is left to the
// answer, since the two may be one token.
std::string_view given_start(std::string_view text) {
  if (text.starts_with(kThinkingOff)) return kThinkingOff;
  if (!text.starts_with(kThinkingOn)) return {};
  const std::string_view thought = text.substr(kThinkingOn.size());
  return jinja::strip(thought) == thought ? kThinkingOn : kThinkStart;
}

std::string turn(std::string_view role, std::string_view content) {
  return fmt::format("<|im_start|>{}\n{}{}\n", role, content, kEndOfTurn);
}

Transcript render_nemotron(std::span<const Message> messages, bool keeps_reasoning) {
  const Message* last_user = messages.data();
  for (const Message& message : messages) {
    if (message.role == "user") last_user = &message;
  }
  Transcript transcript;
  std::string& pending = transcript.tail;
  if (messages.empty() || messages.front().role != "system") pending = turn("system", "");
  for (const Message& message : messages) {
    if (!message.is_assistant()) {
      pending += turn(message.role, message.content);
      continue;
    }
    const std::string text = assistant_text(message, &message < last_user && !keeps_reasoning);
    const std::string_view given = given_start(text);
    pending.append("<|im_start|>assistant\n").append(given);
    transcript.exchanges.push_back(
        {std::exchange(pending, std::string(1, '\n')), text.substr(given.size()), message.learnt});
  }
  return transcript;
}

Transcript render_in_template(std::span<const Message> messages, const PromptTemplate& around) {
  Transcript transcript;
  std::vector<std::string> asked;
  for (const Message& message : messages) {
    if (!message.is_assistant()) {
      if (!message.content.empty()) asked.push_back(message.content);
      continue;
    }
    const std::string question = join(std::exchange(asked, {}), "\n\n");
    std::string prompt = transcript.exchanges.empty() ? around.apply(question) : around.apply_after_answer(question);
    transcript.exchanges.push_back({std::move(prompt), with_reasoning(message), message.learnt});
  }
  return transcript;
}

}  // namespace

Transcript render_chat(const Conversation& conversation, const PromptTemplate& around) {
  const std::vector<Message>& messages = conversation.messages;
  const auto uses_tools = [](const Message& message) { return message.calls_tools() || message.role == "tool"; };
  require(!conversation.has_tools() && std::ranges::none_of(messages, uses_tools),
          "tools and tool calls need the model's own chat template; set data.template to model, or to a .jinja file");
  if (!around.is_chat()) return render_in_template(messages, around);
  return render_nemotron(messages, conversation.variables.value("truncate_history_thinking", Json()) == false);
}

}  // namespace spantrain::inline data
