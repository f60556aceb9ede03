// What generate, chat and serve share: their flags, and how they print a model's text.
#pragma once

#include <string>
#include <string_view>

#include "cli/command.h"
#include "inference/completion.h"
#include "inference/open_model.h"

namespace spantrain::inline cli {

// The help gives the limit on new tokens that `options` starts with as the default.
void add_sampling_flags(Command& command, CompletionOptions& options);
// Warns of --top-k and --top-p at temperature 0, where they change nothing.
void warn_of_idle_sampling(const Sampling& sampling);

void add_reuse_flag(Command& command, std::string& reuse);
// For a value of --reuse.
SessionOptions session_options(const OpenedModel& opened, std::string_view reuse);

// Returns `text`, which must be valid UTF-8 and not empty.
std::string parse_text(const std::string& text);

// Prints generated text. It is filtered only for a terminal: a pipe or a file gets it unchanged.
void show_generated(std::string_view text);

}  // namespace spantrain::inline cli
