#include "kernels/advance_state/advance_state.h"
#include "kernels/threads.h"

namespace spantrain::kernels::cpu {

void advance_state(View decays, View from_zero, View state) {
  if (state.device == Device::meta) return;
  const Index size = state.columns / decays.columns;
  const float* decay = decays.as<float>().data;
  const float* added = from_zero.as<float>().data;
  float* values = state.as<float>().data;
  parallel_rows(decays.columns, size, [&](Index head) {
    for (Index i = head * size; i < (head + 1) * size; ++i) values[i] = decay[head] * values[i] + added[i];
  });
}

}  // namespace spantrain::kernels::cpu
