// Validation and encoding of UTF-8.
#pragma once

#include <string>
#include <string_view>

namespace spantrain::inline core {

constexpr bool starts_character(char byte) { return (static_cast<unsigned char>(byte) & 0xC0) != 0x80; }
// The size of the longest prefix of `bytes` that is valid UTF-8.
std::size_t valid_utf8_prefix(std::string_view bytes);
void append_utf8(std::string& text, char32_t code_point);

// Turns bytes that arrive in pieces into valid UTF-8. An incomplete character is held back until its other bytes
// arrive; invalid bytes become U+FFFD.
class Utf8Stream {
 public:
  std::string push(std::string_view bytes);
  std::string finish();

 private:
  std::string waiting_;
};

}  // namespace spantrain::inline core
