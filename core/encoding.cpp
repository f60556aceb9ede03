#include "core/encoding.h"

#include <algorithm>

#include "core/utf8.h"

namespace spantrain::inline core {
namespace {

// LF, CRLF and a lone CR each count once.
Index count_line_ends(std::string_view text) {
  Index ends = 0;
  for (std::size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '\r' || (text[at] == '\n' && (at == 0 || text[at - 1] != '\r'))) ++ends;
  }
  return ends;
}

// The last few whole characters of the last line.
std::string_view end_of_last_line(std::string_view text) {
  constexpr std::size_t kShown = 24;
  text.remove_prefix(text.size() - std::min(kShown, text.size()));
  text.remove_prefix(text.find_last_of("\r\n") + 1);
  while (!text.empty() && !starts_character(text.front())) text.remove_prefix(1);
  return text;
}

bool is_mostly_ascii_in(const Encoding& utf16, std::string_view start) {
  constexpr std::size_t kLeastUnits = 4;
  const std::size_t units = std::min<std::size_t>(start.size() / 2, 64);
  std::size_t letters = 0;
  for (std::size_t unit = 0; unit < units; ++unit) {
    const char32_t value = utf16.unit_at(start, 2 * unit);
    if (value == 0) return false;
    if (value < 0x80) ++letters;
  }
  return units >= kLeastUnits && 4 * letters >= 3 * units;
}

std::string from_wide_units(const Encoding& encoding, std::string_view bytes, std::string_view where, Index line) {
  std::string text;
  const auto broken = [&] {
    return InputError("{}:{}: broken UTF-{}; save the file as UTF-8", where, line + count_line_ends(text),
                      8 * encoding.unit);
  };
  const auto next_unit = [&] {
    if (bytes.size() < encoding.unit) throw broken();
    const char32_t value = encoding.unit_at(bytes, 0);
    bytes.remove_prefix(encoding.unit);
    return value;
  };
  while (!bytes.empty()) {
    char32_t code_point = next_unit();
    if (code_point >= 0xD800 && code_point < 0xE000) {
      const char32_t second = next_unit();
      if (code_point >= 0xDC00 || second < 0xDC00 || second >= 0xE000) throw broken();
      code_point = 0x10000 + ((code_point - 0xD800) << 10) + (second - 0xDC00);
    }
    if (code_point > 0x10FFFF) throw broken();
    append_utf8(text, code_point);
  }
  return text;
}

}  // namespace

Encoding Encoding::of(std::string_view start_of_file) {
  // UTF-32 comes first, as one of its marks starts with one of UTF-16's.
  for (Encoding wide : {Encoding{4, false}, Encoding{4, true}, Encoding{2, false}, Encoding{2, true}}) {
    while (wide.mark + wide.unit <= start_of_file.size() && wide.unit_at(start_of_file, wide.mark) == 0xFEFF)
      wide.mark += wide.unit;
    if (wide.mark > 0 || (wide.unit == 2 && is_mostly_ascii_in(wide, start_of_file))) return wide;
  }
  Encoding utf8;
  while (start_of_file.substr(utf8.mark).starts_with("\uFEFF")) utf8.mark += 3;
  return utf8;
}

char32_t Encoding::unit_at(std::string_view bytes, std::size_t at) const {
  char32_t value = 0;
  for (std::size_t byte = 0; byte < unit; ++byte)
    value = value << 8 | static_cast<unsigned char>(bytes[at + (big_endian ? byte : unit - 1 - byte)]);
  return value;
}

std::string Encoding::decode(std::string bytes, std::string_view where, Index line) const {
  if (unit > 1) return from_wide_units(*this, bytes, where, line);
  const std::string_view valid = std::string_view(bytes).substr(0, valid_utf8_prefix(bytes));
  if (valid.size() == bytes.size()) return bytes;
  throw InputError(
      "{}:{}: byte 0x{:02X} is not valid UTF-8, after '{}'. The file is damaged, or in a code page that it does not "
      "name. Save it as UTF-8; from Windows-1252, `iconv -f WINDOWS-1252 -t UTF-8` does that",
      where, line + count_line_ends(valid), static_cast<unsigned char>(bytes[valid.size()]), end_of_last_line(valid));
}

void refuse_zero_bytes(std::string_view text, std::string_view where, Index line) {
  const std::size_t zero = text.find('\0');
  if (zero == std::string_view::npos) return;
  throw InputError("{}:{}: a zero byte: this is not text, or is UTF-16 without a byte-order mark; save it as UTF-8",
                   where, line + count_line_ends(text.substr(0, zero)));
}

}  // namespace spantrain::inline core
