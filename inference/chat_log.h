// What has been said in `spantrain chat`.
#pragma once

#include <ctime>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "data/chat/conversation.h"

namespace spantrain::inline inference {

struct ChatLog {
  struct Turn {
    std::string question;
    std::string answer;
  };

  std::string system;    // empty for the template's own
  std::string document;  // it starts the first question
  std::vector<Turn> turns{};
  // Some templates write the date before the document. It must stay the same, or a later day would read all again.
  std::time_t began = local_seconds();

  // The local time, counted as if it were UTC.
  static std::time_t local_seconds();
  // The conversation so far, followed by a new question.
  Conversation asking(const std::string& question) const;
};

// As the notes of a session file. `where` names that file in the InputError for notes that are not a chat's.
nlohmann::json notes_of(const ChatLog& log);
ChatLog read_chat_log(const nlohmann::json& notes, std::string_view where);

}  // namespace spantrain::inline inference
