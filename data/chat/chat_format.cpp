#include "data/chat/chat_format.h"

#include <algorithm>
#include <functional>
#include <span>

#include "core/json_text.h"
#include "data/chat/message_places.h"
#include "data/jinja/strings.h"

namespace spantrain::inline data {
namespace {

// Finds the assistant's turns in a rendered conversation, one after the other.
class TurnFinder {
 public:
  TurnFinder(std::string_view text, const TurnDelimiters& delimiters) : text_(text), delimiters_(delimiters) {}

  void pass(Range bytes) { done_ = std::max(done_, bytes.end); }

  // `own` is where the turn's own text lies, if it has any. The next message's text starts at `limit`.
  std::optional<Range> next_turn(std::optional<Range> own, Index limit) {
    if (!own) own = empty_turn(limit);
    if (!own || own->begin < done_) return std::nullopt;
    std::optional<Index> begin = end_of_last(delimiters_.generation_prompts, own->begin);
    if (!begin) begin = end_of_last(delimiters_.answer_openings, own->begin);
    const std::optional<Range> end = first_of(delimiters_.turn_ends, {own->end, limit});
    done_ = end ? end->end : own->end;
    return Range{std::min(begin.value_or(own->begin), done_), done_};
  }

 private:
  // The earliest, and of those the longest.
  std::optional<Range> first_of(std::span<const std::string> parts, Range within) const {
    const std::string_view window = text_.substr(0, within.end);
    std::optional<Range> first;
    for (const std::string& part : parts) {
      const auto at = static_cast<Index>(window.find(part, within.begin));
      if (at < 0 || (first && (at > first->begin || (at == first->begin && std::ssize(part) < first->size()))))
        continue;
      first = {at, at + std::ssize(part)};
    }
    return first;
  }

  // Of those that start before `place`. They may reach past it, as "<think>" does into a content that starts with it.
  std::optional<Index> end_of_last(std::span<const std::string> parts, Index place) const {
    std::optional<Index> last;
    for (const std::string& part : parts) {
      const std::size_t at = text_.substr(done_, place - done_ + part.size() - 1).rfind(part);
      if (at != std::string_view::npos) last = std::max(last.value_or(0), done_ + static_cast<Index>(at + part.size()));
    }
    return last;
  }

  std::optional<Range> empty_turn(Index limit) const {
    std::optional<Range> opening = first_of(delimiters_.generation_prompts, {done_, limit});
    if (!opening) opening = first_of(delimiters_.answer_openings, {done_, limit});
    return opening ? std::optional(Range{opening->end, opening->end}) : std::nullopt;
  }

  std::string_view text_;
  const TurnDelimiters& delimiters_;
  Index done_ = 0;
};

// Where the text of the messages after each one starts. Some templates move the system message, so it does not count.
std::vector<Index> starts_of_next(const Conversation& conversation, std::span<const MessagePlace> places, Index size) {
  std::vector<Index> starts(places.size(), size);
  for (Index number = std::ssize(places) - 1; number > 0; --number) {
    const std::optional<Range>& bytes = places[number].bytes;
    starts[number - 1] = bytes && conversation.messages[number].role != "system" ? bytes->begin : starts[number];
  }
  return starts;
}

std::vector<Range> learnt_turns(const Conversation& conversation, std::span<const MessagePlace> places,
                                std::string_view text, const TurnDelimiters& delimiters) {
  const std::vector<Index> limits = starts_of_next(conversation, places, std::ssize(text));
  TurnFinder finder(text, delimiters);
  std::vector<Range> learnt;
  for (std::size_t number = 0; number < places.size(); ++number) {
    const Message& message = conversation.messages[number];
    const std::optional<Range>& bytes = places[number].bytes;
    if (message.is_assistant()) {
      const std::optional<Range> turn = finder.next_turn(bytes, limits[number]);
      require(turn || !message.learnt || jinja::strip(message.content).empty(),
              "messages[{}]: cannot find this answer in what the chat template writes", number);
      if (turn && message.learnt) learnt.push_back(*turn);
    } else if (bytes && bytes->end <= limits[number]) {
      finder.pass(*bytes);
    }
  }
  return learnt;
}

// Of the template's own blocks, those that overlap a turn that is learnt.
std::vector<Range> blocks_within(std::vector<Range> blocks, std::span<const Range> turns) {
  std::erase_if(blocks, [turns](Range block) {
    return std::ranges::none_of(turns,
                                [block](Range turn) { return turn.begin < block.end && block.begin < turn.end; });
  });
  return blocks;
}

// OpenAI's API has a call's arguments as JSON text, where most templates want the object.
void for_each_arguments_text(Conversation& conversation, const std::function<void(Json& arguments)>& visit) {
  for (Message& message : conversation.messages) {
    if (!message.calls_tools()) continue;
    for (Json& call : message.fields["tool_calls"]) {
      Json& function = call.contains("function") ? call["function"] : call;
      if (function.contains("arguments") && function["arguments"].is_string()) visit(function["arguments"]);
    }
  }
}

bool is_developer(const Message& message) { return message.role == "developer"; }

// Whether the template has quoted a call's arguments once more, or has left out a developer's message.
bool is_misread(Conversation conversation, std::string_view text) {
  const auto holds = [text](std::string_view part) { return text.find(part) != std::string_view::npos; };
  bool is_quoted = false;
  for_each_arguments_text(conversation, [&](const Json& given) { is_quoted = is_quoted || holds(given.dump()); });
  return is_quoted || std::ranges::any_of(conversation.messages, [&](const Message& message) {
           return is_developer(message) && !holds(jinja::strip(message.content));
         });
}

// With the arguments of calls as objects, and the developer's messages as the system's.
Conversation in_common_form(Conversation conversation) {
  for_each_arguments_text(conversation, [](Json& arguments) {
    const std::string text = arguments.get<std::string>();
    if (!json_excess(text) && Json::accept(text)) arguments = Json::parse(text);
  });
  for (Message& message : conversation.messages) {
    if (is_developer(message)) message.role = "system";
  }
  return conversation;
}

std::optional<jinja::Rendering> render_if_understood(const ChatTemplate& chat, const Conversation& conversation) {
  try {
    jinja::Rendering rendering = chat.render(conversation);
    if (!is_misread(conversation, rendering.text)) return rendering;
  } catch (const InputError&) {  // which the second attempt reports, if it fails too
  }
  return std::nullopt;
}

}  // namespace

ChatFormat::ChatFormat(const Tokenizer& tokenizer)
    : template_(tokenizer.config()), delimiters_(find_turn_delimiters(template_, tokenizer)) {}

std::string ChatFormat::prompt(const Conversation& conversation) const {
  return template_.render(conversation, true).text + delimiters_.missing_generation_prompt;
}

ChatText ChatFormat::training_text(const Conversation& given) const {
  if (given.messages.empty()) return {};
  const std::optional<jinja::Rendering> as_given = render_if_understood(template_, given);
  const Conversation conversation = as_given ? given : in_common_form(given);
  auto [text, blocks] = as_given ? *as_given : template_.render(conversation);
  const auto is_masked = [](const Message& message) { return message.is_assistant() && !message.learnt; };
  if (!blocks.empty() && std::ranges::none_of(conversation.messages, is_masked)) return {text, blocks};

  const std::vector<MessagePlace> places = place_messages(template_, conversation, text);
  for (std::size_t number = 0; number < places.size(); ++number) {
    require(!conversation.messages[number].calls_tools() || places[number].shows_tool_calls,
            "messages[{}]: the chat template leaves out its tool calls; remove the row, or use a template with tools",
            number);
  }
  const std::vector<Range> turns = learnt_turns(conversation, places, text, delimiters_);
  return {text, blocks.empty() ? turns : blocks_within(blocks, turns)};
}

}  // namespace spantrain::inline data
