// Granite's mixture-of-experts (`E`) layer: gated experts, whose matrices are stacked into two parameters, beside one
// MLP that sees every token. The router takes the softmax of its k best logits, and has no bias to balance the experts
// with.
#pragma once

#include "layers/mlp.h"

namespace spantrain::inline layers {

class StackedMoe final : public Mixer {
 public:
  // `number` counts the model's E layers, from 0.
  StackedMoe(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group, Index number);

  bool mixes_tokens() const override { return false; }
  Variable forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const override;

 private:
  MoeConfig config_;
  Index number_;
  Linear router_;
  const Parameter& gate_and_up_;  // [experts, 2 inner, hidden]
  const Parameter& down_;         // [experts, hidden, inner]
  Mlp shared_;
};

}  // namespace spantrain::inline layers
