// How a tokenizer.json writes bytes.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <string_view>

#include "core/utf8.h"

namespace spantrain::inline data {

// The file spells each byte as a printable character: itself if it is one, else the next free one from U+0100.
class ByteSpelling {
 public:
  ByteSpelling() {
    bytes_.fill(-1);
    char32_t spare = 256;
    for (char32_t byte = 0; byte < 256; ++byte) {
      const bool printable = (byte > 0x20 && byte < 0x7F) || (byte > 0xA0 && byte != 0xAD);
      characters_[byte] = printable ? byte : spare++;
      bytes_[characters_[byte]] = static_cast<int>(byte);
    }
  }

  std::string spell(std::string_view bytes) const {
    std::string text;
    for (const char byte : bytes) append_utf8(text, characters_[static_cast<unsigned char>(byte)]);
    return text;
  }

  std::optional<std::string> read(std::string_view utf8) const {
    std::string bytes;
    for (std::size_t at = 0; at < utf8.size(); ++at) {
      std::size_t character = static_cast<unsigned char>(utf8[at]);
      if (character >= 0xE0) return std::nullopt;
      if (character >= 0x80) character = (character & 0x1F) << 6 | (utf8[++at] & 0x3F);
      if (character >= bytes_.size() || bytes_[character] < 0) return std::nullopt;
      bytes += static_cast<char>(bytes_[character]);
    }
    return bytes;
  }

 private:
  std::array<char32_t, 256> characters_{};
  std::array<int, 512> bytes_{};
};

}  // namespace spantrain::inline data
