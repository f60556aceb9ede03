// Cuts a template into text, tag delimiters, and the words within tags.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain::jinja {

struct Lexeme {
  enum class Kind : std::uint8_t { text, print_start, block_start, tag_end, name, string, number, symbol, end };

  Kind kind = Kind::end;
  std::string text;  // of a string, without its quotes and escapes
  Index line = 0;
};

// White space is treated as transformers sets Jinja up: with trim_blocks and lstrip_blocks. The last lexeme is `end`.
std::vector<Lexeme> lex(std::string_view source);

}  // namespace spantrain::jinja
