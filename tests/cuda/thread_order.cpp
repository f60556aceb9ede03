#include "tests/cuda/emulator/controls.h"
#include "tests/kernels/machines.h"

namespace spantrain::testing {

void change_thread_order() {
  static std::uint64_t seed = 0;
  emulator::set_seed(++seed);
}

}  // namespace spantrain::testing
