#include "data/rows/chat.h"

#include <utility>

#include "core/text.h"

namespace spantrain {
namespace {

constexpr std::string_view kThinkStart = "<think>";
constexpr std::string_view kThinkEnd = "</think>";
constexpr std::string_view kThinkingOff = "<think></think>";
constexpr std::string_view kThinkingOn = "<think>\n";

bool holds(std::string_view text, std::string_view part) { return text.find(part) != std::string_view::npos; }

// The chat template trims as Python does, which knows more white space than ASCII's.
std::string_view trim_unicode(std::string_view text) {
  constexpr std::string_view kSpaces[] = {"\x1C",   "\x1D",   "\x1E",   "\x1F",   "\u0085", "\u00A0",
                                          "\u1680", "\u2000", "\u2001", "\u2002", "\u2003", "\u2004",
                                          "\u2005", "\u2006", "\u2007", "\u2008", "\u2009", "\u200A",
                                          "\u2028", "\u2029", "\u202F", "\u205F", "\u3000"};
  for (std::size_t before = 0; before != text.size();) {
    before = text.size();
    text = trim(text);
    for (const std::string_view space : kSpaces) {
      if (text.starts_with(space)) text.remove_prefix(space.size());
      if (text.ends_with(space)) text.remove_suffix(space.size());
    }
  }
  return text;
}

std::string with_reasoning(const Message& message) {
  if (trim_unicode(message.reasoning).empty()) return message.content;
  return fmt::format("{}{}\n{}\n{}", kThinkingOn, message.reasoning, kThinkEnd, message.content);
}

// What follows the assistant's header. Turns before the user's last lose their reasoning.
std::string assistant_text(const Message& message, bool is_history) {
  std::string text = with_reasoning(message);
  const bool opens = holds(text, kThinkStart);
  const bool closes = holds(text, kThinkEnd);
  if (!opens && !closes) text.insert(0, kThinkingOff);
  if (opens && closes && is_history) text.replace(0, text.rfind(kThinkEnd) + kThinkEnd.size(), kThinkingOff);
  return std::string(trim_unicode(text));
}

// What a generation prompt would hold of an assistant's text. A line end that more white space follows is left to the
// answer, since the two may be one token.
std::string_view given_start(std::string_view text) {
  if (text.starts_with(kThinkingOff)) return kThinkingOff;
  if (!text.starts_with(kThinkingOn)) return {};
  const std::string_view thought = text.substr(kThinkingOn.size());
  return trim_unicode(thought) == thought ? kThinkingOn : kThinkStart;
}

std::string turn(Role role, std::string_view content) {
  return fmt::format("<|im_start|>{}\n{}{}\n", role == Role::system ? "system" : "user", content, kEndOfTurn);
}

Transcript render_nemotron(std::span<const Message> messages) {
  const Message* last_user = messages.data();
  for (const Message& message : messages) {
    if (message.role == Role::user) last_user = &message;
  }
  Transcript transcript;
  std::string& pending = transcript.tail;
  if (messages.empty() || messages.front().role != Role::system) pending = turn(Role::system, "");
  for (const Message& message : messages) {
    if (message.role != Role::assistant) {
      pending += turn(message.role, message.content);
      continue;
    }
    const std::string text = assistant_text(message, &message < last_user);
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
    if (message.role != Role::assistant) {
      if (!message.content.empty()) asked.push_back(message.content);
      continue;
    }
    std::string prompt = transcript.exchanges.empty() ? "" : "\n";
    prompt += around.apply(join(std::exchange(asked, {}), "\n\n"));
    transcript.exchanges.push_back({std::move(prompt), with_reasoning(message), message.learnt});
  }
  return transcript;
}

}  // namespace

Transcript render_chat(std::span<const Message> messages, const PromptTemplate& around) {
  return around.is_nemotron() ? render_nemotron(messages) : render_in_template(messages, around);
}

}  // namespace spantrain
