// Reads a run's JSONL logs, which hold one object per step. It accepts logs that an editor or jq has reformatted.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "core/index.h"

namespace spantrain::inline run {

inline constexpr const char* kMetricsFile = "metrics.jsonl";
inline constexpr const char* kEvaluationsFile = "evaluations.jsonl";
inline constexpr const char* kValidationsFile = "validations.jsonl";

struct LogLine {
  Index step = 0;
  std::string text;  // on one line, from brace to brace
};

// The highest step in the log; -1 if it has none or is missing.
Index last_logged_step(const std::filesystem::path& log);

// Leaves the log with its lines up to `last_step`, each ended by LF, and returns them. A log that holds anything
// unreadable, other than a last line that a kill cut off, is first copied to *.damaged. A missing log stays missing.
std::vector<LogLine> keep_log_lines(const std::filesystem::path& log, Index last_step);

}  // namespace spantrain::inline run
