// The optimizer's two passes over flat buffers, each [1, n] fp32: the gradient norm, then a clipped AdamW update.
#pragma once

#include <span>

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// total[0] += sum of x^2. `total` is [1, 1]; it is not finite if an element of x is not.
void add_sum_of_squares(View x, View total);

struct AdamWStep {
  double lr;
  double beta1;
  double beta2;
  double eps;
  double weight_decay;
  double gradient_scale;  // min(1, clip / (norm + 1e-6))
  Index step;             // updates of these weights, this one included
};

// One parameter's update.
struct AdamWTensors {
  AdamWStep step;
  View weights;
  View gradients;
  View first_moment;
  View second_moment;
  View rounded{};  // none, or the bf16 copy of the weights to bring up to date
};

// As torch.optim.AdamW, with g = gradient_scale * gradient:
//   m = beta1 m + (1 - beta1) g,  v = beta2 v + (1 - beta2) g^2,
//   w = w (1 - lr decay) - lr m / (1 - beta1^step) / (sqrt(v / (1 - beta2^step)) + eps).
// Clears the gradients in the same pass. It takes many parameters at once, so that small ones too share the threads.
void adamw_update(std::span<const AdamWTensors> parameters);

SPANTRAIN_ON_EACH_DEVICE(add_sum_of_squares)
SPANTRAIN_ON_EACH_DEVICE(adamw_update)

// For one parameter that has no bf16 copy.
inline void adamw_update(const AdamWStep& step, View weights, View gradients, View first_moment, View second_moment) {
  const AdamWTensors parameter{step, weights, gradients, first_moment, second_moment};
  adamw_update({&parameter, 1});
}

}  // namespace spantrain::kernels
