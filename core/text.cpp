#include "core/text.h"

#include <algorithm>
#include <charconv>
#include <numeric>
#include <utility>

#include "core/encoding.h"
#include "core/input_file.h"
#include "core/utf8.h"
#include "core/wrong_files.h"

namespace spantrain::inline core {
namespace {

constexpr Index kKilo = 1024;
constexpr Index kMega = kKilo * kKilo;
constexpr Index kLongestLength = kMega * kMega;

void unify_line_ends(std::string& text) {
  std::size_t kept = text.find('\r');
  if (kept == std::string::npos) return;
  for (std::size_t at = kept; at < text.size(); ++at) {
    if (text[at] != '\r' || text[at + 1] != '\n') text[kept++] = text[at] == '\r' ? '\n' : text[at];
  }
  text.resize(kept);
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

std::string read_text(const std::filesystem::path& path, LineEnds line_ends, Index most_bytes) {
  return decode_text(read_at_most(path, most_bytes), path.native(), line_ends);
}

std::string decode_text(std::string bytes, std::string_view where, LineEnds line_ends) {
  // With LineEnds::keep, any valid UTF-8 is accepted, even if it starts like another format.
  if (const auto wrong = in_place_of_text(bytes)) {
    require(line_ends == LineEnds::keep && valid_utf8_prefix(bytes) == bytes.size(), "{} is {}", where, *wrong);
  }
  const Encoding encoding = Encoding::of(bytes);
  bytes.erase(0, encoding.mark);
  std::string text = encoding.decode(std::move(bytes), where);
  if (line_ends == LineEnds::keep) return text;
  refuse_zero_bytes(text, where);
  unify_line_ends(text);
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
  constexpr std::size_t kCompared = 200;  // edit distance takes quadratic time
  const std::string wanted = to_lower(name.substr(0, kCompared));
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
  ensure(!from.empty(), "cannot replace empty text");
  std::string replaced;
  for (std::size_t at = text.find(from); at != std::string_view::npos; at = text.find(from)) {
    replaced.append(text.substr(0, at)).append(to);
    text.remove_prefix(at + from.size());
  }
  replaced.append(text);
  return replaced;
}

}  // namespace spantrain::inline core
