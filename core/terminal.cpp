#include "core/terminal.h"

#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <utility>

#include "core/text.h"
#include "core/utf8.h"

namespace spantrain::inline core {
namespace {

constexpr std::string_view kColourOn = "\x1b[36m";
constexpr std::string_view kColourOff = "\x1b[0m";

std::size_t live_columns = 0;  // of the live line; 0 if there is none

// Of one whole character.
char32_t code_point_in(std::string_view bytes) {
  const unsigned lead = static_cast<unsigned char>(bytes.front());
  char32_t code = bytes.size() == 1 ? lead : lead & (0x7FU >> bytes.size());
  for (const char byte : bytes.substr(1)) code = (code << 6) | (static_cast<unsigned char>(byte) & 0x3FU);
  return code;
}

// Beyond ASCII's first 32: DEL, the C1 controls, line separators and the overrides of direction.
bool steers_terminal(char32_t code) {
  return (code >= 0x7F && code <= 0x9F) || (code >= 0x2028 && code <= 0x202E) || (code >= 0x2066 && code <= 0x2069);
}

void append_printable(std::string& shown, std::string_view valid) {
  while (!valid.empty()) {
    std::size_t size = 1;
    while (size < valid.size() && !starts_character(valid[size])) ++size;
    const char32_t code = code_point_in(valid.substr(0, size));
    if (code < ' ' && code != '\n' && code != '\t') {
      shown += fmt::format("\\x{:02x}", static_cast<unsigned>(code));
    } else if (steers_terminal(code)) {
      shown += fmt::format("\\u{:04x}", static_cast<unsigned>(code));
    } else {
      shown += valid.substr(0, size);
    }
    valid.remove_prefix(size);
  }
}

bool is_capable_terminal(std::FILE* stream) {
  const char* kind = std::getenv("TERM");
  return isatty(fileno(stream)) == 1 && (kind == nullptr || std::string_view(kind) != "dumb");
}

}  // namespace

std::string printable(std::string_view text) {
  std::string shown;
  while (!text.empty()) {
    const std::size_t valid = valid_utf8_prefix(text);
    append_printable(shown, text.substr(0, valid));
    if (valid == text.size()) break;
    shown += fmt::format("\\x{:02x}", static_cast<unsigned char>(text[valid]));
    text.remove_prefix(valid + 1);
  }
  return shown;
}

std::string printable_line(std::string_view text) {
  return replace_all(replace_all(printable(text), "\n", "\\n"), "\t", "\\t");
}

void log_line(std::string_view line) {
  const std::size_t covered = std::exchange(live_columns, 0);
  const std::string wipe = covered == 0 ? "" : fmt::format("\r{:{}}\r", "", covered);
  std::fputs((wipe + printable(line) + '\n').c_str(), stderr);
}

bool has_live_line() { return is_capable_terminal(stderr); }

// A line that wrapped could not be redrawn, and some terminals wrap at the last column.
Index live_line_width() {
  winsize size{};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 1 ? size.ws_col - 1 : 79;
}

void show_live_line(std::string_view line) {
  const auto width = static_cast<std::size_t>(live_line_width());
  const std::string plain = replace_all(replace_all(line, kColourOn, ""), kColourOff, "");
  const std::size_t columns = std::min(plain.size(), width);
  const std::size_t covered = std::min(std::exchange(live_columns, columns), width);
  const std::string shown = plain.size() <= width ? std::string(line) : plain.substr(0, width);
  std::fputs(("\r" + shown + std::string(covered - std::min(covered, columns), ' ')).c_str(), stderr);
}

void end_live_line() {
  if (std::exchange(live_columns, 0) > 0) std::fputc('\n', stderr);
}

std::string highlighted(std::string_view text, std::FILE* stream) {
  const char* no_colour = std::getenv("NO_COLOR");
  if ((no_colour != nullptr && *no_colour != '\0') || !is_capable_terminal(stream)) return std::string(text);
  return fmt::format("{}{}{}", kColourOn, text, kColourOff);
}

std::string progress_bar(double share, Index width) {
  const Index inside = width - 2;
  const auto filled = static_cast<Index>(std::clamp(share, 0.0, 1.0) * static_cast<double>(inside));
  const std::string done = std::string(filled, '=') + (filled < inside ? ">" : "");
  return fmt::format("[{}{}]", highlighted(done, stderr), std::string(inside - std::ssize(done), ' '));
}

void flush_output() {
  if (std::fflush(stdout) != 0) throw Error("cannot write to standard output: {}", std::strerror(errno));
  ensure(std::ferror(stdout) == 0, "cannot write to standard output");
}

}  // namespace spantrain::inline core
