// Detects a text file's encoding and converts it to UTF-8. Every reader of text comes through here.
#pragma once

#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline core {

// UTF-8, UTF-16 or UTF-32. A code page is never guessed: nothing in a file says which one it is.
struct Encoding {
  std::size_t unit = 1;  // bytes
  bool big_endian = false;
  std::size_t mark = 0;  // bytes of byte-order marks before the text

  // Detects the encoding from the byte-order mark. Without a mark, UTF-16 is recognised by the zero bytes of its ASCII
  // letters.
  static Encoding of(std::string_view start_of_file);

  char32_t unit_at(std::string_view bytes, std::size_t at) const;
  // Converts to UTF-8. `bytes` start on line `line` of the file `where`, after the mark. Invalid bytes throw an
  // InputError that names their line.
  std::string decode(std::string bytes, std::string_view where, Index line = 1) const;
};

// Throws an InputError if the decoded `text`, which starts on line `line`, contains a zero byte.
void refuse_zero_bytes(std::string_view text, std::string_view where, Index line = 1);

}  // namespace spantrain::inline core
