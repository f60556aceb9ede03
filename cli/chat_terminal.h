// The terminal's side of `chat`: reading questions, Ctrl-C, and the progress of reading a long text.
#pragma once

#include <optional>
#include <string>

#include "core/index.h"
#include "core/stopwatch.h"

namespace spantrain::inline cli {

// From its construction on, signals no longer end the program, which has a session to save first.
class ChatTerminal {
 public:
  ChatTerminal();

  bool is_interactive() const { return is_interactive_; }
  // One line, or several if they end in a backslash. Nothing at the end of the input, or after a signal.
  std::optional<std::string> read_question();

  // Whether a signal has come.
  static bool interrupted();
  // Forgets a Ctrl-C that was typed to stop an answer, so that the conversation goes on.
  void resume() const;

 private:
  std::optional<std::string> read_line(const char* marker);

  bool is_interactive_;
  std::string unread_;
  bool at_end_ = false;
};

// A bar on a terminal, and a line now and then in a log. A short text goes unmentioned.
class ReadingProgress {
 public:
  // Of the prompt's `length` tokens, `first` are read already.
  ReadingProgress(Index first, Index length);
  ~ReadingProgress();
  ReadingProgress(const ReadingProgress&) = delete;
  ReadingProgress& operator=(const ReadingProgress&) = delete;

  // At the full length, replaces the bar with a line that says how long it took.
  void show(Index done);

 private:
  Index first_;
  Index length_;
  bool is_shown_;
  Stopwatch clock_;
  Stopwatch silence_;
};

}  // namespace spantrain::inline cli
