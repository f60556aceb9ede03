// A run at a glance, in one file that needs no network.
#pragma once

#include <chrono>
#include <filesystem>
#include <memory>

namespace spantrain::inline report {

// Writes report.html into a run's folder, from whichever of metrics.jsonl, recipe.yaml and eval/ are there.
void write_report(const std::filesystem::path& run_folder);

class RunReader;

// The report of a run that is going: an open page reloads itself until write_report() has replaced it.
class LiveReport {
 public:
  explicit LiveReport(std::filesystem::path run_folder);
  ~LiveReport();
  LiveReport(const LiveReport&) = delete;
  LiveReport& operator=(const LiveReport&) = delete;

  // To be called after every step. It writes the first time, then every few seconds, or as much less often as keeps it
  // to a small share of the run's time. A failure is only warned of.
  void refresh(std::chrono::steady_clock::time_point now = std::chrono::steady_clock::now());

 private:
  std::filesystem::path folder_;
  std::unique_ptr<RunReader> reader_;
  std::chrono::steady_clock::time_point due_;
  std::chrono::steady_clock::duration last_cost_{};
  bool has_warned_ = false;
};

}  // namespace spantrain::inline report
