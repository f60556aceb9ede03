// Standard output and standard error. Users' text is printed through here, so that a terminal never interprets its
// control characters.
#pragma once

#include <cstdio>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline core {

// Makes any bytes safe to print. Control characters, bidirectional overrides and invalid UTF-8 are escaped, as \x1b or
// \u202e. Line feeds and tabs stay. JSON keeps its meaning.
std::string printable(std::string_view text);
// The same for a name or a quotation, which must stay on its line.
std::string printable_line(std::string_view text);

// Prints one line to standard error, made printable. It replaces the live line, which is the progress line that is
// redrawn in place. A failed write is ignored.
void log_line(std::string_view line);

// Whether standard error is a terminal that can redraw a line, and how many characters fit in one.
bool has_live_line();
Index live_line_width();
// Redraws the live line. `line` is ASCII, and may hold highlighted() parts.
void show_live_line(std::string_view line);
// Keeps the live line on the screen and ends it, so that other output can follow.
void end_live_line();

// `text` in colour if `stream` is a terminal, unless NO_COLOR is set.
std::string highlighted(std::string_view text, std::FILE* stream);
// "[=====>    ]" for a share from 0 to 1, `width` characters in all, for a live line.
std::string progress_bar(double share, Index width);

// Flushes standard output, and throws if any write to it has failed.
void flush_output();

}  // namespace spantrain::inline core
