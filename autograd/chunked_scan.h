// The Mamba-2 scan of one chunk of a sequence. Its state is the scan's state after every chunk so far.
#pragma once

#include "autograd/carried_state.h"
#include "autograd/mamba_ops.h"

namespace spantrain::ops {

// The inputs have the rows of this rank's segments; settings.starts is not read.
Variable chunked_scan(Tape& tape, const ScanVariables& in, const kernels::ScanSettings& settings,
                      const SequenceChunk& chunk, CarriedState& state);

}  // namespace spantrain::ops
