// Whether this process is getting on with its work, and if not, what it waits for. The watchdog reads this.
#pragma once

#include <cstdint>
#include <ctime>

namespace spantrain::kernels {

enum class Awaited : std::uint8_t { nothing, ranks, gpu };

// Any thread may call these, in pairs that may nest. A wait often polls, so its CPU time does not count as progress.
void begin_waiting(Awaited what);
void end_waiting(Awaited what);

class Waiting {
 public:
  explicit Waiting(Awaited what) : what_(what) { begin_waiting(what); }
  ~Waiting() { end_waiting(what_); }
  Waiting(const Waiting&) = delete;
  Waiting& operator=(const Waiting&) = delete;

 private:
  Awaited what_;
};

struct Activity {
  double idle_seconds = 0;  // since the last progress
  Awaited awaited = Awaited::nothing;
};

// Watches the thread that constructs it, and is read from another. The process makes progress when that thread uses
// the CPU outside a wait, or when a wait of any thread begins or ends.
class ActivityMeter {
 public:
  ActivityMeter();

  // `seconds` have passed since the previous call.
  Activity read(double seconds);

 private:
  clockid_t cpu_clock_{};
  std::int64_t cpu_nanoseconds_ = 0;
  std::uint64_t wait_events_ = 0;
  double idle_seconds_ = 0;
};

}  // namespace spantrain::kernels
