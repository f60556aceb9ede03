// The Mamba-2 (`M`) layer. Its inference state is the convolution's history and the scan's state.
#pragma once

#include "layers/linear.h"
#include "layers/mixer.h"

namespace spantrain::inline layers {

class Mamba final : public Mixer {
 public:
  Mamba(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group);

  bool mixes_tokens() const override { return true; }
  MixerState start_sequence(Index capacity, Device device) const override;
  Variable forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const override;

 private:
  MambaConfig config_;
  float epsilon_;
  Index inner_;       // heads x head size: the width of z and of x
  Index state_keys_;  // groups x state size: the width of B and of C
  Index channels_;    // x, B and C together pass the convolution
  Linear in_proj_;
  const Parameter& conv_weight_;
  const Parameter* conv_bias_;
  const Parameter& dt_bias_;
  const Parameter& a_log_;
  const Parameter& d_;
  const Parameter& norm_;
  Linear out_proj_;
};

}  // namespace spantrain::inline layers
