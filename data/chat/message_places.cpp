#include "data/chat/message_places.h"

#include <algorithm>
#include <charconv>
#include <set>

#include "data/jinja/strings.h"

namespace spantrain::inline data {
namespace {

// A mark is a prefix that the text does not hold, the number of the mark, and a letter. No filter escapes it.
class Marker {
 public:
  explicit Marker(std::string_view text) {
    for (Index attempt = 0; text.find(prefix_) != std::string_view::npos; ++attempt)
      prefix_ = fmt::format("zq{}mark", std::hash<std::string_view>()(text) + attempt);
  }

  // Marks lie within the white space at a text's ends, which templates trim.
  Conversation marked(Conversation conversation, bool at_starts, bool at_ends) {
    marks_.clear();
    for (std::size_t number = 0; number < conversation.messages.size(); ++number) {
      Message& message = conversation.messages[number];
      for (std::string* text : {&message.reasoning, &message.content}) {
        const std::string_view core = jinja::strip(*text);
        if (core.empty()) continue;
        const std::size_t begin = core.data() - text->data();
        if (at_ends) text->insert(begin + core.size(), new_mark(number, false));
        if (at_starts) text->insert(begin, new_mark(number, false));
      }
      if (!message.calls_tools()) continue;
      Json& call = message.fields["tool_calls"].back();
      Json& name = (call.contains("function") ? call["function"] : call)["name"];
      name = name.get<std::string>() + new_mark(number, true);
    }
    return conversation;
  }

  // Nothing if `marked_text` is not `text` with marks. A mark counts where it first stands: a tool's name may come
  // again with its result.
  std::optional<std::vector<MessagePlace>> places(std::string_view marked_text, std::string_view text,
                                                  std::size_t messages) const {
    std::vector<MessagePlace> found(messages);
    std::set<std::size_t> seen;
    std::string unmarked;
    for (std::size_t at = 0; (at = marked_text.find(prefix_)) != std::string_view::npos;) {
      unmarked += marked_text.substr(0, at);
      marked_text.remove_prefix(at + prefix_.size());
      std::size_t number = marks_.size();
      const char* end = std::from_chars(marked_text.data(), marked_text.data() + marked_text.size(), number).ptr;
      marked_text.remove_prefix(end - marked_text.data());
      if (number >= marks_.size() || !marked_text.starts_with('z')) return std::nullopt;
      marked_text.remove_prefix(1);
      if (!seen.insert(number).second) continue;
      MessagePlace& place = found[marks_[number].message];
      place.bytes = {place.bytes ? place.bytes->begin : std::ssize(unmarked), std::ssize(unmarked)};
      place.shows_tool_calls = place.shows_tool_calls || marks_[number].is_in_tool_call;
    }
    return unmarked.append(marked_text) == text ? std::optional(found) : std::nullopt;
  }

 private:
  struct Mark {
    std::size_t message;
    bool is_in_tool_call;
  };

  std::string new_mark(std::size_t message, bool is_in_tool_call) {
    marks_.push_back({message, is_in_tool_call});
    return fmt::format("{}{}z", prefix_, marks_.size() - 1);
  }

  std::string prefix_ = "zqmark";
  std::vector<Mark> marks_;
};

}  // namespace

std::vector<MessagePlace> place_messages(const ChatTemplate& chat, const Conversation& conversation,
                                         std::string_view text) {
  Marker marker(text);
  // A template may ask how a message starts or ends, and then a mark there changes what it writes.
  for (const auto& [at_starts, at_ends] : {std::pair(true, true), {false, true}, {true, false}, {false, false}}) {
    const std::string marked = chat.render(marker.marked(conversation, at_starts, at_ends)).text;
    if (auto places = marker.places(marked, text, conversation.messages.size())) return *places;
  }
  throw InputError(
      "cannot tell where the chat template puts each message; put {{% generation %}} and {{% endgeneration %}} around "
      "the assistant's part in a copy of it, and name that in data.template");
}

}  // namespace spantrain::inline data
