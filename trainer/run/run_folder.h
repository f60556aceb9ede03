// A run's folder. Only one job at a time may write to it, and only from its first rank.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <utility>

#include <cstdint>
#include "checkpoints/run_folder.h"
#include "core/index.h"
#include "trainer/run/final_results.h"
#include "trainer/run/run_lock.h"

namespace spantrain::inline run {

// Where a job starts.
enum class Start : std::uint8_t {
  afresh,
  newest,   // the newest whole checkpoint of the folder
  rewind,   // a checkpoint of the folder that the user has named
  foreign,  // a checkpoint from elsewhere
};

class RunFolder {
 public:
  explicit RunFolder(std::filesystem::path path) : path_(std::move(path)) {}

  // Checks the folder without changing it. Throws if it is not writable, if another job is using it, if it holds a run
  // and `resume` is false, or if a new run would overwrite results that are not a run's.
  void reserve(bool resume);
  // Refuses to start afresh in the folder of a finished run whose checkpoints are gone.
  void check_no_lost_checkpoints() const;
  bool holds(const std::filesystem::path& checkpoint) const;
  // Whether a checkpoint that the user names starts a new run here, a branch of its own run.
  bool would_branch() const { return list_checkpoints(path_).empty(); }
  // Throws if the checkpoint belongs to a different run than this folder does.
  void check_owner(const std::filesystem::path& checkpoint, const std::string& its_recipe) const;

  // Creates and locks the folder, removes half-written files of killed jobs, and writes recipe.yaml. A recipe.yaml that
  // the user wrote is kept as recipe.original.yaml. Call this only after all input has been checked.
  void claim(const std::string& recipe);
  // Throws if this job has lost the folder's lock.
  void ensure_claimed() const { lock_.value().ensure_held(); }

  // Rewinds the run to `step`. Later checkpoints, results and log lines are kept under other names, so that they are
  // not mistaken for current ones.
  void go_back_to(Index step, Start start) const;

  // Writes branch.json, for a run that starts from another run's checkpoint.
  void record_branch(const std::filesystem::path& checkpoint, Index step) const;

  FinalResults results() const { return FinalResults(path_); }
  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path_ / name; }

 private:
  bool holds_run() const;
  void check_names() const;

  std::filesystem::path path_;
  bool held_run_ = false;
  std::vector<std::filesystem::path> checkpoints_;  // when it was reserved
  std::optional<RunLock> lock_;
};

}  // namespace spantrain::inline run
