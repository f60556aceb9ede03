// A model's rotary position embedding, which all of its attention layers share.
#pragma once

#include <vector>

#include "autograd/tape.h"
#include "layers/config.h"

namespace spantrain::inline layers {

// The angle by which each pair of a head's elements rotates from one position to the next, after any scaling.
std::vector<double> rotary_frequencies(const RotaryConfig& config, Index head_dim);

class Rotary {
 public:
  Rotary(const RotaryConfig& config, Index head_dim, Device device);

  // x [R, H D], and int64 positions [R, 1], or [R, H] to give each head its own.
  Variable operator()(Tape& tape, const Variable& x, const Tensor& positions) const;

 private:
  Index head_dim_;
  Tensor table_;
};

}  // namespace spantrain::inline layers
