#include "kernels/cuda/map.cuh"
#include "kernels/squared_relu/squared_relu.h"

namespace spantrain::kernels::cuda {
namespace {

// NaN propagates.
__device__ float relu(float x) { return x < 0 ? 0 : x; }

struct SquaredRelu {
  __device__ float operator()(float x, float) const { return relu(x) * relu(x); }
};

struct SquaredReluGradient {
  __device__ float operator()(float x, float d_y) const { return 2 * relu(x) * d_y; }
};

}  // namespace

void squared_relu_forward(View x, View y) { map_elements(SquaredRelu{}, x, {}, y); }

void squared_relu_backward(View x, View d_y, View d_x) { map_elements(SquaredReluGradient{}, x, d_y, d_x); }

}  // namespace spantrain::kernels::cuda
