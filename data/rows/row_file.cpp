#include "data/rows/row_file.h"

#include "core/text.h"
#include "data/chat/read_conversation.h"
#include "data/json_lines.h"
#include "data/rows/columns.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kFormats =
    R"(a row needs "prompt" and "completion", "messages", "text", ShareGPT's "conversations", )"
    R"(Alpaca's "instruction" and "output", or RULER's "input" and "outputs")";

TextRow render_conversation(const Json& row, std::vector<Message> messages, const PromptTemplate& around) {
  const Conversation conversation = conversation_of_row(row, std::move(messages), around.version());
  if (const ChatFormat* format = around.chat_format()) return format->training_text(conversation);
  return render_chat(conversation, around);
}

// Or their JSON text, as in a CSV file.
bool holds_messages(const Json& row, const char* key, DataVersion version) {
  if (version == DataVersion::first || !holds_objects_as_text(row, key)) return !row[key].is_string();
  const auto& text = row[key].get_ref<const std::string&>();
  const auto has_key = [&text](const char* name) {
    return text.find(fmt::format(R"("{}":)", name)) != std::string::npos ||
           text.find(fmt::format("'{}':", name)) != std::string::npos;  // Python's spelling, which is then refused
  };
  return has_key("role") && has_key("content");
}

TextRow read_listed_completion(const Json& row, const PromptTemplate& around) {
  std::vector<Message> messages = read_messages(row, "prompt", around.version());
  for (Message& message : messages) message.learnt = false;
  if (!holds_messages(row, "completion", around.version())) {
    messages.push_back({"assistant", string_field(row, "completion")});
  } else {
    for (Message& message : read_messages(row, "completion", around.version())) messages.push_back(std::move(message));
  }
  return render_conversation(row, std::move(messages), around);
}

// Two strings, or two lists of messages.
TextRow read_completion(const Json& row, const PromptTemplate& around) {
  const bool is_listed =
      row["prompt"].is_string() ? holds_messages(row, "prompt", around.version()) : row["prompt"].is_array();
  if (is_listed) return read_listed_completion(row, around);
  const std::string prompt = string_field(row, "prompt");
  const std::string completion = string_field(row, "completion");
  const std::vector<Message> messages = {{"user", prompt}, {"assistant", completion}};
  // The built-in template's own prompt turns thinking off.
  const bool thinks = around.is_chat() && completion.starts_with("<think>");
  if (around.version() == DataVersion::first && thinks) return render_conversation(row, messages, around);
  if (around.is_chat() && around.is_applied_to(prompt)) return Transcript{{{around.apply(prompt), completion}}, {}};
  if (thinks || (around.is_chat() && around.chat_format() != nullptr))
    return render_conversation(row, messages, around);
  const Conversation conversation = conversation_of_row(row, messages, around.version());
  if (conversation.messages.size() > 2 || conversation.has_tools()) return render_chat(conversation, around);
  return Transcript{{{around.apply(prompt), completion}}, {}};
}

// The input follows the instruction after a blank line. "history" holds earlier pairs of question and answer.
TextRow read_alpaca(const Json& row, const PromptTemplate& around) {
  std::vector<Message> messages;
  for (const Json& pair : nested_field(row, "history")) {
    require(pair.is_array() && pair.size() == 2 && pair[0].is_string() && pair[1].is_string(),
            R"("history" must be a list of pairs of strings)");
    messages.push_back({"user", pair[0].get<std::string>()});
    messages.push_back({"assistant", pair[1].get<std::string>()});
  }
  std::string question = string_field(row, "instruction");
  for (const char* key : {"input", "context"}) {
    if (has_field(row, key) && row[key] != "") question += (question.empty() ? "" : "\n\n") + string_field(row, key);
  }
  messages.push_back({"user", question});
  messages.push_back({"assistant", string_field(row, has_field(row, "output") ? "output" : "response")});
  return render_conversation(row, std::move(messages), around);
}

// Of a question's several right answers, the first is taught.
RulerSample read_ruler_lesson(const JsonLine& line, DataVersion version) {
  RulerSample sample = read_ruler_row(line, version);
  if (sample.task != nullptr && sample.task->accepts_any_output) sample.outputs.resize(1);
  return sample;
}

}  // namespace

TextRow read_row(const JsonLine& line, const PromptTemplate& around, const Columns& columns) {
  if (const std::optional<Json> renamed = with_columns_renamed(line.value, columns))
    return read_row({*renamed, line.text, line.number, line.place, line.file}, around);
  const Json& row = line.value;
  require(row.is_object(), "the row is {}, not an object; the file needs one object a line, and {}", row.type_name(),
          kFormats);
  const auto has = [&row](const char* key) { return has_field(row, key); };
  if (has("input") && has("outputs")) return read_ruler_lesson(line, around.version());
  if (has("messages")) return render_conversation(row, read_messages(row, "messages", around.version()), around);
  if (has("prompt") && has("completion")) return read_completion(row, around);
  if (has("text")) return Document{string_field(row, "text")};
  for (const char* key : {"conversations", "conversation"}) {
    if (has(key)) return render_conversation(row, read_messages(row, key, around.version()), around);
  }
  if (has("instruction") && (has("output") || has("response"))) return read_alpaca(row, around);

  std::vector<std::string> keys;
  for (const auto& item : row.items()) {
    if (!item.value().is_null()) keys.push_back(fmt::format(R"("{}")", item.key()));
  }
  throw InputError("{}; this one has {:.200}. data.columns can rename them", kFormats,
                   keys.empty() ? "nothing" : join(keys, ", "));
}

void for_each_row(const std::filesystem::path& path, const PromptTemplate& around, const Columns& columns,
                  const std::function<void(const TextRow& row, Index line)>& visit) {
  for_each_json_line(path, [&](const JsonLine& line) { visit(read_row(line, around, columns), line.number); });
}

}  // namespace spantrain::inline data
