// Conversations as data sets store them.
#pragma once

#include <string>
#include <vector>

#include "data/chat/conversation.h"
#include "data/data_version.h"

namespace spantrain::inline data {

// A table that is saved as JSONL has null where a row lacks a column.
inline bool has_field(const Json& object, const char* key) { return object.contains(key) && !object[key].is_null(); }
std::string string_field(const Json& object, const char* key);
// Null if it is missing or empty. Tables often keep a list or an object as JSON text.
Json nested_field(const Json& object, const char* key);
// Whether the field is text that looks like a list of objects.
bool holds_objects_as_text(const Json& object, const char* key);

// The list row[key], of OpenAI's messages or ShareGPT's. It may be saved as JSON text, as in a CSV file.
std::vector<Message> read_messages(const Json& row, const char* key, DataVersion version);
// With what the row's other columns add: "system", "tools", "documents" and "chat_template_kwargs".
Conversation conversation_of_row(const Json& row, std::vector<Message> messages, DataVersion version);

}  // namespace spantrain::inline data
