#include "inference/chat_log.h"

#include "data/jinja/methods.h"

namespace spantrain::inline inference {

std::time_t ChatLog::local_seconds() {
  std::tm now = jinja::process_time();
  return timegm(&now);
}

Conversation ChatLog::asking(const std::string& question) const {
  Conversation conversation;
  gmtime_r(&began, &conversation.time.emplace());
  std::vector<Message>& messages = conversation.messages;
  if (!system.empty()) messages.push_back({"system", system});
  const std::size_t first_question = messages.size();
  for (const Turn& turn : turns) messages.insert(messages.end(), {{"user", turn.question}, {"assistant", turn.answer}});
  messages.push_back({"user", question});
  if (!document.empty()) messages[first_question].content.insert(0, document + "\n\n");
  return conversation;
}

nlohmann::json notes_of(const ChatLog& log) {
  nlohmann::json notes = {
      {"system", log.system}, {"document", log.document}, {"began", log.began}, {"turns", nlohmann::json::array()}};
  for (const ChatLog::Turn& turn : log.turns)
    notes["turns"].push_back({{"question", turn.question}, {"answer", turn.answer}});
  return notes;
}

ChatLog read_chat_log(const nlohmann::json& notes, std::string_view where) try {
  ChatLog log{notes.at("system").get<std::string>(),
              notes.at("document").get<std::string>(),
              {},
              notes.at("began").get<std::time_t>()};
  for (const nlohmann::json& turn : notes.at("turns"))
    log.turns.push_back({turn.at("question").get<std::string>(), turn.at("answer").get<std::string>()});
  return log;
} catch (const nlohmann::json::exception& error) {
  throw InputError("{} holds no conversation ({}); name another file", where, error.what());
}

}  // namespace spantrain::inline inference
