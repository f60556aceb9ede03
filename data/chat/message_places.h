// Finds where a chat template puts each message, by rendering the conversation again with marks in its messages.
#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "data/chat/chat_template.h"

namespace spantrain::inline data {

struct MessagePlace {
  std::optional<Range> bytes;  // from its first mark to its last; none if the message is empty or omitted
  bool shows_tool_calls = false;
};

// One for each message. `text` is the conversation as `chat` renders it. An InputError if marks change the rendering.
std::vector<MessagePlace> place_messages(const ChatTemplate& chat, const Conversation& conversation,
                                         std::string_view text);

}  // namespace spantrain::inline data
