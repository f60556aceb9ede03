#include "data/chat/turn_delimiters.h"

#include <algorithm>

namespace spantrain::inline data {
namespace {

constexpr const char* kQuestion = "zqquestionqz";
constexpr const char* kAnswer = "zqanswerqz";
constexpr const char* kNextQuestion = "zqnextqz";

// What follows `first`, up to `second` if that is given. Empty if either is missing.
std::string text_after(std::string_view text, std::string_view first, std::string_view second = {}) {
  if (text.find(first) == std::string_view::npos) return "";
  text.remove_prefix(text.find(first) + first.size());
  if (second.empty()) return std::string(text);
  return text.find(second) == std::string_view::npos ? "" : std::string(text.substr(0, text.find(second)));
}

// Templates refuse what their model was not trained on, such as tool calls.
std::string text_if_accepted(const ChatTemplate& chat, const Conversation& conversation, bool prompts = false) {
  try {
    return chat.render(conversation, prompts).text;
  } catch (const InputError&) {
    return "";
  }
}

std::vector<Index> added_tokens_in(const Tokenizer& tokenizer, std::string_view text) {
  std::vector<Index> tokens = tokenizer.encode(text);
  std::erase_if(tokens, [&tokenizer](Index token) { return !tokenizer.is_added(token); });
  return tokens;
}

void add_once(std::vector<std::string>& texts, std::string_view text) {
  if (!text.empty() && std::ranges::count(texts, text) == 0) texts.emplace_back(text);
}

void find_generation_prompts(const ChatTemplate& chat, TurnDelimiters& found) {
  for (const Json& variables : {Json::object(), Json{{"enable_thinking", false}}, Json{{"enable_thinking", true}}}) {
    const Conversation asked{{{"user", kQuestion}}, variables};
    const std::string without = text_after(text_if_accepted(chat, asked), kQuestion);
    const std::string with = text_after(text_if_accepted(chat, asked, true), kQuestion);
    add_once(found.generation_prompts, std::string(std::ranges::mismatch(with, without).in1, with.end()));
  }
}

// `last` follows the answer that ends a conversation, and `earlier` one that a question follows.
void find_turn_ends(const Tokenizer& tokenizer, std::string_view last, std::string_view earlier,
                    TurnDelimiters& found) {
  const auto& names = tokenizer.config().special_tokens;
  const std::optional<Index> eos = names.contains("eos_token") ? tokenizer.find(names.at("eos_token")) : std::nullopt;
  const std::vector<Index> after_earlier = added_tokens_in(tokenizer, earlier);
  for (const std::vector<Index>& tokens : {added_tokens_in(tokenizer, last), after_earlier}) {
    if (tokens.empty()) continue;
    // Some templates close the answer with one token and the turn with another.
    const bool ends_in_eos = std::ranges::count(tokens, eos) > 0 && std::ranges::count(after_earlier, eos) > 0;
    const Index end = ends_in_eos ? eos.value_or(0) : tokens.front();
    if (!found.end_token) found.end_token = end;
    add_once(found.turn_ends, tokenizer.bytes_of(end));
  }
  if (!found.end_token) found.end_token = eos;
  if (!found.end_token) return;
  found.between_turns = text_after(earlier, tokenizer.bytes_of(*found.end_token));
  if (found.between_turns.empty() && !found.turn_ends.empty())
    found.between_turns = text_after(earlier, found.turn_ends.back());
}

void find_end_of_tool_call(const ChatTemplate& chat, const Tokenizer& tokenizer, TurnDelimiters& found) {
  const Json function = {{"name", kAnswer}, {"arguments", Json::object()}};
  Message call{"assistant"};
  call.fields["tool_calls"].push_back({{"id", "123456789"}, {"type", "function"}, {"function", function}});
  const std::string rest = text_after(text_if_accepted(chat, {{{"user", kQuestion}, call}}), kAnswer);
  const auto is_in_rest = [&rest](const std::string& end) { return rest.find(end) != std::string::npos; };
  const std::vector<Index> tokens = added_tokens_in(tokenizer, rest);
  if (!tokens.empty() && std::ranges::none_of(found.turn_ends, is_in_rest))
    add_once(found.turn_ends, tokenizer.bytes_of(tokens.back()));
}

}  // namespace

TurnDelimiters find_turn_delimiters(const ChatTemplate& chat, const Tokenizer& tokenizer) {
  const Message question{"user", kQuestion};
  const Message answer{"assistant", kAnswer};
  const std::string asked = chat.render({{question}, {{"enable_thinking", false}}}, true).text;
  require(asked.find(kQuestion) != std::string::npos, "the chat template leaves out the text of a user's message");
  const std::string answered = text_if_accepted(chat, {{question, answer}});
  const std::string continued = text_if_accepted(chat, {{question, answer, {"user", kNextQuestion}}}, true);

  TurnDelimiters found;
  found.before_question = asked.substr(0, asked.find(kQuestion));
  found.after_question = text_after(asked, kQuestion);
  find_generation_prompts(chat, found);
  const std::string opening = text_after(answered, kQuestion, kAnswer);
  add_once(found.answer_openings, opening);
  add_once(found.answer_openings, text_after(continued, kQuestion, kAnswer));
  if (found.generation_prompts.empty()) {
    add_once(found.answer_openings, found.after_question);
    // A space before the answer is part of its first token.
    const std::string header = opening.substr(0, opening.find_last_not_of(' ') + 1);
    if (header.starts_with(found.after_question))
      found.missing_generation_prompt = header.substr(found.after_question.size());
    found.after_question += found.missing_generation_prompt;
  }
  find_turn_ends(tokenizer, text_after(answered, kAnswer), text_after(continued, kAnswer, kNextQuestion), found);
  find_end_of_tool_call(chat, tokenizer, found);
  return found;
}

}  // namespace spantrain::inline data
