#include "data/chat/read_conversation.h"

#include <algorithm>
#include <map>

#include "core/text.h"
#include "data/json_lines.h"

namespace spantrain::inline data {
namespace {

std::string read_role(const Json& message, const char* key) {
  static const std::vector<std::string> roles = {"system", "developer", "user", "assistant", "tool", "ipython"};
  static const std::map<std::string, std::string> other_names = {
      {"human", "user"},       {"gpt", "assistant"},          {"chatgpt", "assistant"},
      {"bot", "assistant"},    {"model", "assistant"},        {"function", "tool"},
      {"observation", "tool"}, {"function_response", "tool"}, {"function_call", "assistant"}};
  std::string name = to_lower(string_field(message, key));
  if (const auto other = other_names.find(name); other != other_names.end()) return other->second;
  if (std::ranges::count(roles, name) == 0)
    throw InputError("there is no role '{:.40}'; {}", name, suggest(name, roles));
  return name;
}

// A string, or a list of parts such as {"type": "text", "text": "..."}.
std::string read_content(const Json& message, const char* key) {
  if (!has_field(message, key) || !message[key].is_array()) return string_field(message, key);
  std::string content;
  for (const Json& part : message[key]) {
    const std::string type = string_field(part, "type");
    require(type == "text", "content of the type '{:.40}' is not supported, only text", type);
    content += string_field(part, "text");
  }
  return content;
}

std::string read_reasoning(const Json& message, DataVersion version) {
  for (const char* key : {"reasoning_content", "thinking", "reasoning"}) {
    if (has_field(message, key) && message[key] != "") return string_field(message, key);
    if (version == DataVersion::first) break;
  }
  return "";
}

bool read_flag(const Json& message, const char* key, bool fallback) {
  if (!has_field(message, key)) return fallback;
  const Json& flag = message[key];
  require(flag.is_boolean() || flag == 0 || flag == 1, R"("{}" must be 0 or 1)", key);
  return flag.is_boolean() ? flag.get<bool>() : flag == 1;
}

bool read_learnt(const Json& message, DataVersion version) {
  if (version == DataVersion::first) return read_flag(message, "weight", true);
  for (const char* key : {"mask", "train_detail"}) {
    require(!has_field(message, key), R"("{}" is not supported; give a turn that carries no loss "weight": 0)", key);
  }
  constexpr const char* kFlags[] = {"weight", "train", "training",  "trainable",      "train_on_turn",
                                    "learn",  "loss",  "loss_mask", "step_loss_mask", "loss_weight"};
  return !read_flag(message, "masked", false) &&
         std::ranges::all_of(kFlags, [&message](const char* key) { return read_flag(message, key, true); });
}

// Of "tool_calls", or of the older "function_call", which ShareGPT has as a turn of its own.
Json read_tool_calls(const Json& message, const char* function_key) {
  Json calls = nested_field(message, "tool_calls");
  const Json functions = nested_field(message, function_key);
  if (calls.is_null() && !functions.is_null()) {
    for (const Json& function : functions.is_array() ? functions : Json::array({functions}))
      calls.push_back({{"type", "function"}, {"function", function}});
  }
  require(calls.is_null() || calls.is_array(), R"("tool_calls" must be a list)");
  for (const Json& call : calls) {
    const Json& function = call.contains("function") ? call["function"] : call;
    require(has_field(function, "name") && function["name"].is_string(), R"(a tool call needs a function's "name")");
  }
  return calls;
}

Message read_message(const Json& entry, DataVersion version) {
  require(entry.is_object(), R"(a message is an object with "role" and "content")");
  const char* role_key = !has_field(entry, "role") && has_field(entry, "from") ? "from" : "role";
  const char* content_key = !has_field(entry, "content") && has_field(entry, "value") ? "value" : "content";
  Message message{read_role(entry, role_key), "", read_reasoning(entry, version), read_learnt(entry, version)};
  const bool is_call = entry[role_key] == "function_call";
  for (const auto& item : entry.items()) {
    if (!item.value().is_null()) message.fields[item.key()] = item.value();
  }
  for (const char* key :
       {role_key, content_key, "reasoning_content", "thinking", "reasoning", "tool_calls", "function_call"})
    message.fields.erase(key);
  if (Json calls = read_tool_calls(entry, is_call ? content_key : "function_call"); !calls.is_null())
    message.fields["tool_calls"] = std::move(calls);

  const bool is_null = entry.contains(content_key) && entry[content_key].is_null();
  const bool says_other_things = message.calls_tools() || !message.reasoning.empty();
  if (is_call || is_null || (says_other_things && !entry.contains(content_key))) return message;
  message.content = read_content(entry, content_key);
  return message;
}

}  // namespace

Json nested_field(const Json& object, const char* key) {
  if (!has_field(object, key) || object[key] == "") return {};
  Json value = object[key];
  if (value.is_string()) {
    const std::string text = value.get<std::string>();
    try {
      check_json(text);
    } catch (const InputError& error) {
      throw InputError(R"("{}" must be a list or an object, or JSON text of one: {})", key, error.what());
    }
    value = Json::parse(text);
  }
  return value.empty() ? Json() : value;
}

bool holds_objects_as_text(const Json& object, const char* key) {
  if (!has_field(object, key) || !object[key].is_string()) return false;
  const auto& text = object[key].get_ref<const std::string&>();
  return text.starts_with("[{") && text.ends_with("}]");
}

std::string string_field(const Json& object, const char* key) {
  require(has_field(object, key), R"("{}" is missing)", key);
  require(object[key].is_string(), R"("{}" must be a string, not {})", key, object[key].type_name());
  return object[key].get<std::string>();
}

std::vector<Message> read_messages(const Json& row, const char* key, DataVersion version) {
  const bool is_json_text = row[key].is_string() && row[key].get_ref<const std::string&>().starts_with('[');
  require(row[key].is_array() || is_json_text, R"("{}" must be a list of messages, not {})", key, row[key].type_name());
  std::vector<Message> messages;
  for (const Json& entry : nested_field(row, key)) {
    try {
      messages.push_back(read_message(entry, version));
    } catch (const InputError& error) {
      throw InputError("{}[{}]: {}", key, messages.size(), error.what());
    }
  }
  return messages;
}

Conversation conversation_of_row(const Json& row, std::vector<Message> messages, DataVersion version) {
  Conversation conversation{std::move(messages)};
  if (version == DataVersion::first) return conversation;
  if (const Json given = nested_field(row, "chat_template_kwargs"); !given.is_null()) {
    require(given.is_object(), R"("chat_template_kwargs" must be an object)");
    for (const auto& item : given.items()) {
      if (!item.value().is_null()) conversation.variables[item.key()] = item.value();
    }
  }
  for (const char* key : {"functions", "tools"}) {
    if (Json tools = nested_field(row, key); !tools.is_null()) conversation.variables["tools"] = std::move(tools);
  }
  require(!conversation.has_tools() || conversation.variables["tools"].is_array(), R"("tools" must be a list)");
  if (has_field(row, "documents") && row["documents"].is_array())
    conversation.variables["documents"] = row["documents"];
  if (holds_objects_as_text(row, "documents")) conversation.variables["documents"] = nested_field(row, "documents");

  for (const char* key : {"system", "system_prompt"}) {
    std::vector<Message>& turns = conversation.messages;
    if (has_field(row, key) && row[key] != "" && !turns.empty() && turns.front().role != "system")
      turns.insert(turns.begin(), {"system", string_field(row, key)});
  }
  return conversation;
}

}  // namespace spantrain::inline data
