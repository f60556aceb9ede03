// A conversation, in the form that transformers gives to a chat template.
#pragma once

#include <ctime>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

#include "core/index.h"

namespace spantrain::inline data {

using Json = nlohmann::ordered_json;

struct Message {
  std::string role;
  std::string content = {};
  std::string reasoning = {};    // an assistant's, where it is not in the content
  bool learnt = true;            // whether an assistant's turn carries loss
  Json fields = Json::object();  // all others that it came with, such as "tool_calls"

  bool is_assistant() const { return role == "assistant"; }
  bool calls_tools() const { return fields.contains("tool_calls"); }
};

struct Conversation {
  std::vector<Message> messages;
  Json variables = Json::object();   // for the template: "tools", "documents", and a row's chat_template_kwargs
  std::optional<std::tm> time = {};  // for a template that writes the date, if it is not to be today's

  bool has_tools() const { return variables.contains("tools"); }
};

}  // namespace spantrain::inline data
