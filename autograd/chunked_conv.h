// The causal convolution of one chunk of a sequence. Its state is the last K - 1 inputs of every segment so far.
#pragma once

#include "autograd/carried_state.h"

namespace spantrain::ops {

// x has the rows of this rank's segments. The bias may be undefined.
Variable chunked_conv(Tape& tape, const Variable& x, const Variable& weight, const Variable& bias,
                      const SequenceChunk& chunk, CarriedState& state);

}  // namespace spantrain::ops
