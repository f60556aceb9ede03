// metrics.jsonl: one line per training step.
#pragma once

#include <filesystem>
#include <string>

#include "core/files.h"
#include "trainer/run/log_lines.h"
#include "trainer/step/trainer.h"

namespace spantrain::inline run {

class MetricsLog {
 public:
  // Keeps the file's whole lines up to `last_step`, and drops the rest: those steps will be done again.
  MetricsLog(const std::filesystem::path& path, Index last_step);

  // `cursor` is the one after the step. Returns the line.
  std::string append(const Recipe& recipe, const Cursor& cursor, const StepReport& report, Index peak_bytes);
  // Whether the file ends with the line of the last step done, and that has no validation loss yet.
  bool lacks_validation() const { return lacks_validation_; }
  // Adds the validation loss to the last line.
  void add_validation(double loss);
  // Flushes the log to disk. Call it before saving, so that no checkpoint is ever ahead of the log.
  void sync() const { file_.sync(); }

 private:
  MetricsLog(const std::filesystem::path& path, Index last_step, const std::vector<LogLine>& lines);

  GrowingFile file_;
  bool lacks_validation_ = false;
};

}  // namespace spantrain::inline run
