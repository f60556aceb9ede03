// A run's folder, which only one job at a time may write, and of that job only the first rank.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <utility>

#include "core/index.h"
#include "trainer/run/run_lock.h"

namespace spantrain {

inline constexpr const char* kBestCheckpoint = "best.h5";

class RunFolder {
 public:
  explicit RunFolder(std::filesystem::path path) : path_(std::move(path)) {}

  // Changes nothing. Refuses a folder that cannot be written, one that another job is writing and, unless `resume`,
  // one that holds a run.
  void reserve(bool resume);
  // Refuses to go on from a checkpoint of one run in the folder of another.
  void check_owner(const std::filesystem::path& checkpoint, const std::string& its_recipe) const;

  // Once the input is known to be good: makes and locks the folder, clears away what killed jobs left half-written,
  // and writes recipe.yaml. One that a person wrote is kept as recipe.original.yaml.
  void claim(const std::string& recipe);
  // Throws if the folder is no longer this job's to write.
  void ensure_claimed() const { lock_.value().ensure_held(); }

  // Renames the checkpoints after `step` to *.`why`, so that no later resume takes them for this run's, and they take
  // no whole one's place among those that are kept.
  void set_aside_checkpoints_after(Index step, std::string_view why = "superseded") const;
  // Keeps the newest `keep` up to `step`, and that of step `best`, at which the link best.h5 then points.
  void keep_checkpoints(Index step, Index keep, std::optional<Index> best) const;

  // `eval` and `export` may be left from an earlier end of a run that has since been extended. A mark says that
  // one is of the newest weights, and with which settings it was made.
  bool is_current(const std::string& result, const std::string& settings) const;
  void mark_current(const std::string& result, const std::string& settings) const;
  void clear_marks() const;

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path_ / name; }

 private:
  bool holds_run() const;
  void link_best(std::optional<Index> step) const;

  std::filesystem::path path_;
  bool held_run_ = false;
  std::vector<std::filesystem::path> checkpoints_;  // when it was reserved
  std::optional<RunLock> lock_;
};

}  // namespace spantrain
