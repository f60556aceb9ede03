// What a test may set and ask of the emulator, which runs the CUDA sources on the host.
//
// A call that a GPU would refuse returns CUDA's error. What a GPU might get wrong in silence is a fault, which aborts
// the program, or gives NaNs.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>

namespace spantrain::emulator {

// Decides the order of blocks, warps and lanes in the launches that follow. It begins as SPANTRAIN_EMULATED_SEED, or 0.
void set_seed(std::uint64_t seed);

// Makes ptx::mma and ptx::exp2 wrong by a sixteenth, as SPANTRAIN_EMULATED_WRONG=1 does from the start.
void set_wrong(bool wrong);

// Since the program began, or since a test cleared them.
struct Counts {
  std::int64_t host_waits = 0;
  std::int64_t launches = 0;
  std::int64_t library_calls = 0;
  std::int64_t bytes_to_device = 0;
  std::int64_t bytes_to_host = 0;
};
Counts& counts();

// While one lives, calls are checked and counted but nothing runs. New blocks have no memory behind them, and may add
// up to terabytes; a download gives zeros, which `fill_download` may then replace.
class DryRun {
 public:
  using Fill = std::function<void(std::span<std::byte>)>;

  explicit DryRun(Fill fill_download = {});
  ~DryRun();
  DryRun(const DryRun&) = delete;
  DryRun& operator=(const DryRun&) = delete;

  // Null outside a dry run.
  static const DryRun* active();
  void download(std::span<std::byte> to) const;

 private:
  Fill fill_download_;
};

}  // namespace spantrain::emulator
