#include "kernels/advance_state/advance_state.h"
#include "kernels/cuda/block.cuh"
#include "kernels/cuda/runtime.cuh"

namespace spantrain::kernels::cuda {
namespace {

__global__ void advance_elements(const float* decays, const float* from_zero, float* state, Index head_size,
                                 Index count) {
  const Index i = thread_number();
  if (i < count) state[i] = decays[i / head_size] * state[i] + from_zero[i];
}

}  // namespace

void advance_state(View decays, View from_zero, View state) {
  launch(advance_elements, a_thread_each(state.columns), decays.as<float>().data, from_zero.as<float>().data,
         state.as<float>().data, state.columns / decays.columns, state.columns);
}

}  // namespace spantrain::kernels::cuda
