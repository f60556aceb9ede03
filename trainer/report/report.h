// A run's HTML report: one self-contained file.
#pragma once

#include <chrono>
#include <filesystem>
#include <memory>

namespace spantrain::inline report {

// Writes report.html into a run's folder, from whichever of metrics.jsonl, recipe.yaml and eval/ are there.
void write_report(const std::filesystem::path& run_folder);

class RunReader;

// The report of a run in progress. An open page reloads itself until write_report() has replaced it.
class LiveReport {
 public:
  explicit LiveReport(std::filesystem::path run_folder);
  ~LiveReport();
  LiveReport(const LiveReport&) = delete;
  LiveReport& operator=(const LiveReport&) = delete;

  // Call this after every step. It writes on the first call and then every few seconds, or less often if writing is
  // slow. A failure only prints a warning.
  void refresh(std::chrono::steady_clock::time_point now = std::chrono::steady_clock::now());

 private:
  std::filesystem::path folder_;
  std::unique_ptr<RunReader> reader_;
  std::chrono::steady_clock::time_point due_;
  std::chrono::steady_clock::duration last_cost_{};
  bool has_warned_ = false;
};

}  // namespace spantrain::inline report
