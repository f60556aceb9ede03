// The rows of a user's files, as text.
#pragma once

#include <filesystem>
#include <functional>
#include <string>
#include <variant>

#include "data/chat/chat_format.h"
#include "data/chat/transcript.h"
#include "data/ruler_file.h"
#include "data/settings.h"

namespace spantrain::inline data {

// Plain text that is trained on in full, without a template.
struct Document {
  std::string text;
};

// A prompt with its completion is a transcript of one exchange.
using TextRow = std::variant<RulerSample, Transcript, ChatText, Document>;

// A row's keys tell its format. A bad row is an InputError.
TextRow read_row(const JsonLine& line, const PromptTemplate& around, const Columns& columns = {});
// Errors name the file and the line.
void for_each_row(const std::filesystem::path& path, const PromptTemplate& around, const Columns& columns,
                  const std::function<void(const TextRow& row, Index line)>& visit);

}  // namespace spantrain::inline data
