// metrics.jsonl: one line a step.
#pragma once

#include <cstdio>
#include <filesystem>
#include <memory>

#include "trainer/training/trainer.h"

namespace spantrain {

class MetricsLog {
 public:
  // Keeps the file's whole lines up to `last_step`, and drops the rest: those steps will be done again.
  MetricsLog(std::filesystem::path path, Index last_step);

  // `cursor` is the one after the step.
  void append(const Recipe& recipe, const Cursor& cursor, const StepReport& report);
  // To the disk, so that a checkpoint never gets there before the lines of its steps.
  void sync();

 private:
  void check(bool succeeded) const;

  std::filesystem::path path_;
  std::unique_ptr<std::FILE, int (*)(std::FILE*)> file_;
};

}  // namespace spantrain
