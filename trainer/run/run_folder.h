// A run's folder, which only one job at a time may write, and of that job only the first rank.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <utility>

#include <cstdint>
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

  // Changes nothing. Refuses a folder that cannot be written, one that another job is writing and, unless `resume`,
  // one that holds a run. Refuses one in which a new run would overwrite the results of something else.
  void reserve(bool resume);
  // Refuses to start afresh in the folder of a finished run whose checkpoints are gone.
  void check_no_lost_checkpoints() const;
  bool holds(const std::filesystem::path& checkpoint) const;
  // Refuses to go on from a checkpoint of one run in the folder of another.
  void check_owner(const std::filesystem::path& checkpoint, const std::string& its_recipe) const;

  // Once the input is known to be good: makes and locks the folder, clears away what killed jobs left half-written,
  // and writes recipe.yaml. One that a person wrote is kept as recipe.original.yaml.
  void claim(const std::string& recipe);
  // Throws if the folder is no longer this job's to write.
  void ensure_claimed() const { lock_.value().ensure_held(); }

  // Sets aside the checkpoints, results and log lines of the steps after `step`, so that nothing takes them for the
  // run's present ones.
  void go_back_to(Index step, Start start) const;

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
