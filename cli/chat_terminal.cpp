#include "cli/chat_terminal.h"

#include <poll.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <csignal>

#include "core/terminal.h"
#include "core/units.h"
#include "trainer/run/stop.h"

namespace spantrain::inline cli {
namespace {

constexpr Index kShortestShownReading = 256;  // tokens
constexpr Index kReadingBarWidth = 24;
constexpr double kLongestReadingSilence = 30;  // seconds

std::atomic<bool> got_ctrl_c = false;

}  // namespace

ChatTerminal::ChatTerminal() : is_interactive_(isatty(STDIN_FILENO) == 1) {
  catch_stop_signals();
  std::signal(SIGINT, [](int) { got_ctrl_c = true; });
}

bool ChatTerminal::interrupted() { return got_ctrl_c || stop_signal() != 0; }

void ChatTerminal::resume() const {
  if (is_interactive_) got_ctrl_c = false;
}

std::optional<std::string> ChatTerminal::read_line(const char* marker) {
  if (is_interactive_) std::fputs(highlighted(marker, stderr).c_str(), stderr);
  while (!interrupted() && !at_end_ && unread_.find('\n') == std::string::npos) {
    // A signal may go to another thread, and so would not end a wait without a time limit.
    pollfd input{STDIN_FILENO, POLLIN, 0};
    if (poll(&input, 1, 100) <= 0) continue;
    std::array<char, 1 << 16> buffer{};
    const ssize_t count = read(STDIN_FILENO, buffer.data(), buffer.size());
    if (count > 0) unread_.append(buffer.data(), count);
    at_end_ = count == 0 || (count < 0 && errno != EINTR && errno != EAGAIN);
  }
  if (interrupted() || unread_.empty()) {
    if (is_interactive_) log_line("");
    return std::nullopt;
  }
  std::string line = unread_.substr(0, unread_.find('\n'));
  unread_.erase(0, line.size() + 1);
  if (line.ends_with('\r')) line.pop_back();
  return line;
}

std::optional<std::string> ChatTerminal::read_question() {
  std::optional<std::string> question = read_line("> ");
  while (question && question->ends_with('\\')) {
    question->back() = '\n';
    question->append(read_line(". ").value_or(""));
  }
  return interrupted() ? std::nullopt : question;
}

ReadingProgress::ReadingProgress(Index first, Index length)
    : first_(first), length_(length), is_shown_(length - first > kShortestShownReading) {
  show(first);
}

ReadingProgress::~ReadingProgress() { end_live_line(); }

void ReadingProgress::show(Index done) {
  if (!is_shown_) return;
  if (done >= length_) {
    is_shown_ = false;
    return log_line(fmt::format("read {} tokens in {}", length_ - first_, format_duration(clock_.seconds())));
  }
  std::string figures = fmt::format("{} of {} tokens", done, length_);
  if (done > first_) figures += fmt::format(", {:.0f} tokens/s", static_cast<double>(done - first_) / clock_.seconds());
  if (has_live_line()) {
    const double share = static_cast<double>(done) / static_cast<double>(length_);
    show_live_line(fmt::format("reading {} {}", progress_bar(share, kReadingBarWidth), figures));
  } else if (silence_.seconds() >= kLongestReadingSilence) {
    log_line("reading: " + figures);
    silence_ = {};
  }
}

}  // namespace spantrain::inline cli
