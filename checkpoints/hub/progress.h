// Shows a download's progress on standard error: a bar on a terminal, and a line now and then in a log. Small files go
// unmentioned.
#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <string>
#include <utility>

#include "core/stopwatch.h"
#include "core/terminal.h"
#include "core/units.h"
#include "kernels/memory.h"

namespace spantrain::inline checkpoints {

class DownloadProgress {
 public:
  DownloadProgress(std::string what, Index done, Index size) : what_(std::move(what)), first_(done), size_(size) {
    constexpr Index kLeastMentioned = Index{1} << 20;
    if (size < kLeastMentioned) return;
    log_line(fmt::format("downloading {}, {}{}", what_, format_bytes(size),
                         done > 0 ? fmt::format(", of which {} is here already", format_bytes(done)) : ""));
  }
  ~DownloadProgress() {
    if (has_drawn_) end_live_line();
  }
  DownloadProgress(const DownloadProgress&) = delete;
  DownloadProgress& operator=(const DownloadProgress&) = delete;

  void show(Index done) {
    constexpr Index kBarWidth = 24;
    const double now = watch_.seconds();
    const bool completes_bar = has_drawn_ && done == size_;
    if (now - shown_at_ < (is_live_ ? 0.2 : 30) && !completes_bar) return;
    shown_at_ = now;
    first_ = std::min(first_, done - 1);  // it may have started again
    const double rate = static_cast<double>(done - first_) / now;
    const std::string figures =
        fmt::format("{} of {}, {}/s, {} left", format_bytes(done), format_bytes(size_),
                    format_bytes(static_cast<Index>(rate)), format_duration(static_cast<double>(size_ - done) / rate));
    if (!is_live_) return log_line(fmt::format("{}: {}", what_, figures));
    show_live_line(progress_bar(static_cast<double>(done) / static_cast<double>(size_), kBarWidth) + " " + figures);
    has_drawn_ = true;
  }

 private:
  std::string what_;
  Index first_;
  Index size_;
  Stopwatch watch_;
  double shown_at_ = 0;
  bool is_live_ = has_live_line();
  bool has_drawn_ = false;
};

}  // namespace spantrain::inline checkpoints
