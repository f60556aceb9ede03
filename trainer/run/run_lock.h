// One job at a time in a run's folder, on file systems with or without locks of their own.
//
// The lock is a file .lock-N that identifies the job's process. Its last line is a heartbeat. A job on this machine
// counts as alive while its process exists, and a job on another machine while its heartbeat keeps changing.
#pragma once

#include <chrono>
#include <filesystem>
#include <string>
#include <thread>
#include <vector>

namespace spantrain::inline run {

struct LockTimes {
  std::chrono::milliseconds beat{2000};      // between two heartbeats
  std::chrono::milliseconds silence{15000};  // without a heartbeat, after which a job counts as dead
};

class RunLock {
 public:
  // Changes nothing. Throws an InputError if a job that is alive holds the folder, which need not exist yet.
  explicit RunLock(std::filesystem::path folder, LockTimes times = {});
  ~RunLock();
  RunLock(const RunLock&) = delete;
  RunLock& operator=(const RunLock&) = delete;

  // Throws an InputError if another job has come first.
  void take();
  // Throws if this job has lost the lock, as when it stalled for so long that another job took over.
  void ensure_held() const;

 private:
  bool is_held() const;
  void beat(const std::stop_token& stop) const;

  std::filesystem::path folder_;
  LockTimes times_;
  std::vector<std::filesystem::path> dead_;
  std::filesystem::path own_;
  std::string identity_;  // all of the file but its last line
  int descriptor_ = -1;
  std::jthread heart_;
};

}  // namespace spantrain::inline run
