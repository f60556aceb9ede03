// From the bytes that people save to UTF-8. Every reader of text comes through here.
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

  // By the byte-order mark. Without one, UTF-16 shows in the zero bytes of its ASCII letters.
  static Encoding of(std::string_view start_of_file);

  char32_t unit_at(std::string_view bytes, std::size_t at) const;
  // `bytes` start on line `line` of the file `where`, after the mark; an InputError names the line of a bad one.
  std::string decode(std::string bytes, std::string_view where, Index line = 1) const;
};

// An InputError if decoded `text`, which starts on that line, has a zero byte.
void refuse_zero_bytes(std::string_view text, std::string_view where, Index line = 1);

}  // namespace spantrain::inline core
