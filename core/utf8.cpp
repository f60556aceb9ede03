#include "core/utf8.h"

#include <utility>

namespace spantrain::inline core {
namespace {

constexpr std::string_view kReplacement = "\xEF\xBF\xBD";

// The character that `bytes` starts with: how many bytes it needs, and how many of them are there and right.
struct Character {
  std::size_t needed = 1;
  std::size_t present = 0;
};

Character first_character(std::string_view bytes) {
  const auto lead = static_cast<unsigned char>(bytes.front());
  if (lead < 0x80) return {1, 1};
  if (lead < 0xC2 || lead > 0xF4) return {1, 0};
  Character character{lead < 0xE0 ? 2U : lead < 0xF0 ? 3U : 4U, 1};
  // The second byte's range rules out overlong forms, surrogates and code points past U+10FFFF.
  int least = lead == 0xE0 ? 0xA0 : lead == 0xF0 ? 0x90 : 0x80;
  int most = lead == 0xED ? 0x9F : lead == 0xF4 ? 0x8F : 0xBF;
  for (; character.present < character.needed && character.present < bytes.size(); ++character.present) {
    const auto next = static_cast<unsigned char>(bytes[character.present]);
    if (next < least || next > most) break;
    least = 0x80;
    most = 0xBF;
  }
  return character;
}

}  // namespace

std::size_t valid_utf8_prefix(std::string_view bytes) {
  std::size_t at = 0;
  while (at < bytes.size()) {
    if (static_cast<unsigned char>(bytes[at]) < 0x80) {
      ++at;
      continue;
    }
    const Character character = first_character(bytes.substr(at));
    if (character.present < character.needed) break;
    at += character.needed;
  }
  return at;
}

void append_utf8(std::string& text, char32_t code_point) {
  constexpr unsigned kLeads[] = {0x00, 0xC0, 0xE0, 0xF0};
  const int more = code_point < 0x80 ? 0 : code_point < 0x800 ? 1 : code_point < 0x10000 ? 2 : 3;
  text += static_cast<char>(kLeads[more] | (code_point >> (6 * more)));
  for (int left = more - 1; left >= 0; --left) text += static_cast<char>(0x80 | ((code_point >> (6 * left)) & 0x3F));
}

std::string Utf8Stream::push(std::string_view bytes) {
  waiting_ += bytes;
  std::string text;
  std::string_view rest = waiting_;
  while (true) {
    const std::size_t valid = valid_utf8_prefix(rest);
    text += rest.substr(0, valid);
    rest.remove_prefix(valid);
    if (rest.empty()) break;
    const std::size_t present = first_character(rest).present;
    if (present == rest.size()) break;
    text += kReplacement;
    rest.remove_prefix(present == 0 ? 1 : present);
  }
  waiting_.erase(0, waiting_.size() - rest.size());
  return text;
}

std::string Utf8Stream::finish() { return std::exchange(waiting_, {}).empty() ? "" : std::string(kReplacement); }

}  // namespace spantrain::inline core
