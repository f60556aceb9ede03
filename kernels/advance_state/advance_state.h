// Moves a scan's state past a run of tokens without reading them. The scan is linear in its state, so two things
// describe the run: how much of each head's state survives it, and the state that it leaves if it starts from zero.
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// state = decays state + from_zero, for decays [1, H] and the other two [1, H n]. All are fp32.
void advance_state(View decays, View from_zero, View state);

SPANTRAIN_ON_EACH_DEVICE(advance_state)

}  // namespace spantrain::kernels
