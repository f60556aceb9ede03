#include "core/text.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <cstdio>
#include <memory>
#include <numeric>
#include <system_error>

#include "core/utf8.h"

namespace spantrain {
namespace {

constexpr Index kKilo = 1024;
constexpr Index kMega = kKilo * kKilo;
constexpr Index kLongestLength = kMega * kMega;

// Reads to the end, so that a pipe works too.
std::string read_stream(const std::filesystem::path& path) {
  const auto failure = [&path] {
    const std::string cause = std::generic_category().message(errno);
    return InputError("cannot read {}: {}", path.string(), cause);
  };
  const std::unique_ptr<std::FILE, int (*)(std::FILE*)> file(std::fopen(path.c_str(), "rb"), &std::fclose);
  if (!file) throw failure();
  std::string bytes;
  std::array<char, 1 << 16> block{};
  while (const std::size_t size = std::fread(block.data(), 1, block.size(), file.get()))
    bytes.append(block.data(), size);
  if (std::ferror(file.get()) != 0) throw failure();
  return bytes;
}

Index last_line_of(std::string_view text) { return 1 + std::count(text.begin(), text.end(), '\n'); }

std::string from_utf16(std::string_view bytes, bool big_endian, const std::filesystem::path& path) {
  std::string text;
  const auto broken = [&] {
    return InputError("{}:{}: broken UTF-16; save the file as UTF-8", path.string(), last_line_of(text));
  };
  const auto next_unit = [&]() -> char32_t {
    if (bytes.size() < 2) throw broken();
    const auto high = static_cast<unsigned char>(bytes[big_endian ? 0 : 1]);
    const auto low = static_cast<unsigned char>(bytes[big_endian ? 1 : 0]);
    bytes.remove_prefix(2);
    return high * 256U + low;
  };
  while (!bytes.empty()) {
    char32_t code_point = next_unit();
    if (code_point >= 0xD800 && code_point < 0xE000) {
      const char32_t second = next_unit();
      if (code_point >= 0xDC00 || second < 0xDC00 || second >= 0xE000) throw broken();
      code_point = 0x10000 + ((code_point - 0xD800) << 10) + (second - 0xDC00);
    }
    append_utf8(text, code_point);
  }
  return text;
}

std::string to_utf8(std::string bytes, const std::filesystem::path& path) {
  if (bytes.starts_with("\xFF\xFE") || bytes.starts_with("\xFE\xFF")) {
    return from_utf16(std::string_view(bytes).substr(2), bytes[0] == '\xFE', path);
  }
  if (bytes.starts_with("\xEF\xBB\xBF")) bytes.erase(0, 3);
  const std::size_t valid = valid_utf8_prefix(bytes);
  if (valid < bytes.size()) {
    throw InputError("{}:{}: byte 0x{:02X} is not valid UTF-8; save the file as UTF-8", path.string(),
                     last_line_of(std::string_view(bytes).substr(0, valid)), static_cast<unsigned char>(bytes[valid]));
  }
  return bytes;
}

// Insertions, deletions, replacements and swaps of neighbours.
std::size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<std::size_t> before(b.size() + 1);
  std::vector<std::size_t> previous(b.size() + 1);
  std::vector<std::size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (std::size_t i = 1; i <= a.size(); ++i) {
    before.swap(previous);
    previous.swap(row);
    row[0] = i;
    for (std::size_t j = 1; j <= b.size(); ++j) {
      row[j] = std::min({previous[j] + 1, row[j - 1] + 1, previous[j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1)});
      const bool swapped = i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1];
      if (swapped) row[j] = std::min(row[j], before[j - 2] + 1);
    }
  }
  return row.back();
}

}  // namespace

std::string read_text(const std::filesystem::path& path, LineEnds line_ends) {
  std::string text = to_utf8(read_stream(path), path);
  if (line_ends == LineEnds::keep) return text;
  if (text.find('\r') != std::string::npos) text = replace_all(replace_all(text, "\r\n", "\n"), "\r", "\n");
  if (const std::size_t zero = text.find('\0'); zero != std::string::npos) {
    throw InputError("{}:{}: a zero byte: this is not text, or is UTF-16 without a byte-order mark; save it as UTF-8",
                     path.string(), last_line_of(std::string_view(text).substr(0, zero)));
  }
  return text;
}

Index parse_length(std::string_view text) {
  std::string digits = replace_all(to_lower(trim(text)), "_", "");
  const Index unit = digits.ends_with('k') ? kKilo : digits.ends_with('m') ? kMega : 1;
  if (unit > 1) digits.pop_back();
  Index count = 0;
  const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), count);
  const bool whole = end == digits.data() + digits.size();
  require(!whole || (error != std::errc::result_out_of_range && count <= kLongestLength / unit),
          "'{}' is out of range for a length", text);
  require(whole && count > 0, "'{}' is not a length; write a whole number above zero, such as 4096, 4k or 1M", text);
  return count * unit;
}

std::string format_length(Index length) {
  if (length > 0 && length % kMega == 0) return fmt::format("{}M", length / kMega);
  if (length > 0 && length % kKilo == 0) return fmt::format("{}K", length / kKilo);
  return std::to_string(length);
}

std::optional<std::string> nearest_match(std::string_view name, std::span<const std::string> choices) {
  const std::string wanted = to_lower(name);
  std::optional<std::string> nearest;
  std::size_t least = std::string::npos;
  for (const std::string& choice : choices) {
    const std::string lower = to_lower(choice);
    const std::size_t distance = edit_distance(wanted, lower);
    const bool shares_start =
        std::min(wanted.size(), lower.size()) >= 3 && (wanted.starts_with(lower) || lower.starts_with(wanted));
    if (distance < least && (shares_start || distance <= (lower.size() + 2) / 3)) {
      least = distance;
      nearest = choice;
    }
  }
  return nearest;
}

std::string suggest(std::string_view name, std::span<const std::string> choices) {
  if (const auto nearest = nearest_match(name, choices)) return fmt::format("did you mean '{}'?", *nearest);
  return "the choices are " + join(choices, ", ");
}

std::string_view trim(std::string_view text) {
  while (!text.empty() && is_space(text.front())) text.remove_prefix(1);
  while (!text.empty() && is_space(text.back())) text.remove_suffix(1);
  return text;
}

std::string collapse_spaces(std::string_view text) {
  std::string collapsed;
  collapsed.reserve(text.size());
  for (const char letter : trim(text)) {
    if (!is_space(letter)) {
      collapsed += letter;
    } else if (collapsed.back() != ' ') {
      collapsed += ' ';
    }
  }
  return collapsed;
}

std::string to_lower(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

std::vector<std::string_view> split(std::string_view text, std::string_view separator) {
  ensure(!separator.empty(), "cannot split at an empty separator");
  std::vector<std::string_view> parts;
  for (std::size_t at = text.find(separator); at != std::string_view::npos; at = text.find(separator)) {
    parts.push_back(text.substr(0, at));
    text.remove_prefix(at + separator.size());
  }
  parts.push_back(text);
  return parts;
}

std::string join(std::span<const std::string> parts, std::string_view separator) {
  std::string text;
  for (const std::string& part : parts) {
    if (&part != parts.data()) text += separator;
    text += part;
  }
  return text;
}

std::string replace_all(std::string_view text, std::string_view from, std::string_view to) {
  std::string replaced;
  for (const std::string_view part : split(text, from)) replaced.append(part).append(to);
  replaced.resize(replaced.size() - to.size());
  return replaced;
}

}  // namespace spantrain
