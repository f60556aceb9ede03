// RUN/export and RUN/eval are made when a run ends, and must always belong to its newest weights. The marks in
// RUN/.current say of which step they are, with which settings they were made, and which files they consist of.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <utility>

#include "core/index.h"

namespace spantrain::inline run {

// A `result` is "export" or "eval".
class FinalResults {
 public:
  explicit FinalResults(std::filesystem::path run) : run_(std::move(run)) {}

  // Whether the run has ever ended, and not gone on since.
  bool exist() const;
  // Unknown for the marks of version 1.
  std::optional<Index> step() const;

  // Whether the result was made with these settings, and none of its files is missing.
  bool is_current(const std::string& result, const std::string& settings) const;
  void mark_current(const std::string& result, const std::string& settings, Index step) const;

  // Renames one to *.superseded, if the run made it. The evaluations in eval/step-* stay.
  void retire(const std::string& result) const;
  void retire_all() const;
  // Renames each eval/step-* of a later step.
  void retire_evaluations_after(Index step) const;

 private:
  std::filesystem::path mark(const std::string& name) const { return run_ / ".current" / name; }
  bool has_export() const;
  bool is_whole(const std::string& result) const;

  std::filesystem::path run_;
};

// Where the evaluation of a step before the last goes.
std::filesystem::path evaluation_folder(const std::filesystem::path& run, Index step);

}  // namespace spantrain::inline run
