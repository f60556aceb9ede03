#include "tests/kernels/machines.h"

#include <doctest/doctest.h>
#include <hwy/targets.h>

#include "kernels/cpu/bf16_path.h"
#include "kernels/threads.h"

namespace spantrain::testing {
namespace {

using kernels::Bf16Path;

// Holds the kernels to one SIMD target, thread count and bf16 path while it lives.
class Machine {
 public:
  Machine(std::int64_t target, int threads, Bf16Path path) {
    kernels::force_bf16_path(path);
    hwy::SetSupportedTargetsForTest(target);
    set_thread_count(threads);
  }
  ~Machine() {
    kernels::force_bf16_path({});
    hwy::SetSupportedTargetsForTest(0);
    set_thread_count(threads_before_);
  }
  Machine(const Machine&) = delete;
  Machine& operator=(const Machine&) = delete;

 private:
  int threads_before_ = thread_count();
};

void on_every_processor(const std::function<void(Device)>& body) {
  const auto run = [&](std::int64_t target, int threads, Bf16Path path) {
    const Machine machine(target, threads, path);
    INFO(std::string(hwy::TargetName(target)), ", threads: ", threads, ", bf16: ", std::string(path_name(path)));
    body(Device::cpu);
  };
  const std::vector<std::int64_t> targets = hwy::SupportedAndGeneratedTargets();
  for (const std::int64_t target : targets) {
    run(target, 1, Bf16Path::emulated);
    run(target, 3, Bf16Path::widened);
  }
  run(targets.front(), 3, can_run(Bf16Path::tiles) ? Bf16Path::tiles : Bf16Path::emulated);
  run(targets.front(), 1, Bf16Path::emulated_amx);
  if (can_run(Bf16Path::amx)) run(targets.front(), 3, Bf16Path::amx);
  if (can_run(Bf16Path::onednn)) run(targets.front(), 1, Bf16Path::onednn);
}

}  // namespace

void on_every_machine(const std::function<void(Device)>& body) {
  if (!on_emulator()) {
    on_every_processor(body);
    if (!why_no_gpu().empty()) return;
  }
  const Device gpu = choose_device("cuda");
  INFO(describe(gpu));
  body(gpu);
}

}  // namespace spantrain::testing
