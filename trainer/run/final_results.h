// RUN/export and RUN/eval are written when a run ends, and must always match its newest weights. Marker files in
// RUN/.current record their step, their settings and their list of files. A `result` is "export" or "eval".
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

  // Whether the run has finished, and has not trained further since.
  bool exist() const;
  // The step of the results. Version 1 of the marker files does not record it.
  std::optional<Index> step() const;

  // Whether the result was made with these settings, and none of its files is missing.
  bool is_current(const std::string& result, const std::string& settings) const;
  void mark_current(const std::string& result, const std::string& settings, Index step) const;

  // Renames a result to *.superseded, if the run wrote it. The evaluations in eval/step-* stay.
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

// The folder for an intermediate evaluation: RUN/eval/step-*.
std::filesystem::path evaluation_folder(const std::filesystem::path& run, Index step);

}  // namespace spantrain::inline run
