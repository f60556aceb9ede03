// Standard output and standard error. A terminal obeys some characters, so users' text reaches it through here.
#pragma once

#include <cstdio>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline core {

// Any bytes as UTF-8 that a terminal only shows: control characters, those that reorder text, and bytes that are no
// UTF-8 are spelt out, as \x1b or \u202e. Line feeds and tabs stay. JSON keeps its meaning.
std::string printable(std::string_view text);
// The same for a name or a quotation, which must stay on its line.
std::string printable_line(std::string_view text);

// One line of standard error, made printable. It takes the place of a live line. Failing to write it is no error.
void log_line(std::string_view line);

// Whether standard error is a terminal that can redraw a line, and how many characters fit in one.
bool has_live_line();
Index live_line_width();
// Draws over the last one. `line` is ASCII, and may hold highlighted() parts.
void show_live_line(std::string_view line);
// Leaves it standing, so that other output can follow.
void end_live_line();

// In colour if `stream` is a terminal, unless NO_COLOR is set.
std::string highlighted(std::string_view text, std::FILE* stream);
// "[=====>    ]" for a share from 0 to 1, `width` characters in all, for a live line.
std::string progress_bar(double share, Index width);

// Throws if anything written to standard output so far could not be.
void flush_output();

}  // namespace spantrain::inline core
