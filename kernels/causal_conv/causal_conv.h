// Depthwise causal convolution with SiLU: y[t] = SiLU(bias + sum_k weight[:, k] x[t - (K - 1) + k]).
#pragma once

#include <span>

#include "kernels/dispatch.h"

namespace spantrain::kernels {

struct ConvInputs {
  View x;                         // [T, C]
  View weight;                    // [C, K]
  View bias;                      // [1, C], or none
  std::span<const Index> starts;  // the first row of each sequence, then T. Zeros come before a sequence
};

// y [T, C]. `history` is none, or for a single sequence [K - 1, C]: the rows before x in place of zeros, oldest first.
// It is updated in place to the last K - 1 rows so far.
void causal_conv_forward(const ConvInputs& in, View history, View y);

// For a forward pass without history. Writes d_x. Adds to d_weight, and to d_bias if there is a bias.
void causal_conv_backward(const ConvInputs& in, View d_y, View d_x, View d_weight, View d_bias);

SPANTRAIN_ON_EACH_DEVICE(causal_conv_forward)
SPANTRAIN_ON_EACH_DEVICE(causal_conv_backward)

}  // namespace spantrain::kernels
