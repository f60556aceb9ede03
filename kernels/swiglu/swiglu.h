// The activation of a gated MLP: y = silu(gate) * up, element by element.
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

void swiglu_forward(View gate, View up, View y);

// Writes d_gate and d_up.
void swiglu_backward(View gate, View up, View d_y, View d_gate, View d_up);

SPANTRAIN_ON_EACH_DEVICE(swiglu_forward)
SPANTRAIN_ON_EACH_DEVICE(swiglu_backward)

}  // namespace spantrain::kernels
