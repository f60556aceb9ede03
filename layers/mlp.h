// The MLP (`-`) layer, and each expert of a mixture of experts: down(activation(up(x))), in the model's MlpKind.
#pragma once

#include <optional>
#include <string>

#include "layers/linear.h"
#include "layers/mixer.h"

namespace spantrain::inline layers {

// The activation of a fused gated MLP, whose first product gives [rows, 2 inner]: the gate projection, then the up
// projection.
Variable fused_swiglu(Tape& tape, const Variable& gate_and_up);

class Mlp final : public Mixer {
 public:
  Mlp(const ModelConfig& config, ParameterGroup& group, const std::string& name, Index width, Index inner);

  const Linear& up() const { return up_; }
  const Linear& down() const { return down_; }

  Variable operator()(Tape& tape, const Variable& x) const;

  bool mixes_tokens() const override { return false; }
  Variable forward(Tape& tape, const Variable& x, const Pass&, OutputRows, MixerState*) const override {
    return (*this)(tape, x);
  }

 private:
  bool fused() const { return kind_ == MlpKind::fused_gated; }

  MlpKind kind_;
  Linear up_;
  Linear down_;
  std::optional<Linear> gate_;
};

}  // namespace spantrain::inline layers
