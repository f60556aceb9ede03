// Nemotron-H's mixture-of-experts (`E`) layer: routed experts, and one shared expert that sees every token.
#pragma once

#include <deque>
#include <optional>

#include "autograd/expert_ops.h"
#include "layers/mlp.h"

namespace spantrain::inline layers {

// Outside inference: counts the loads of the model's E layer `number`, and adds any balance loss.
void supervise_experts(Tape& tape, const Variable& logits, const ops::ExpertRouting& routing, Index number,
                       const Pass& pass);

class Moe final : public Mixer {
 public:
  // `number` counts the model's E layers, from 0.
  Moe(const ModelConfig& config, ParameterGroup& group, Index number);

  bool mixes_tokens() const override { return false; }
  void balance_experts(const ExpertStats& stats, double rate) override;
  Variable forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const override;

 private:
  Variable run_experts(Tape& tape, Variable sorted, std::span<const Index> loads) const;

  MoeConfig config_;
  Index number_;
  Linear gate_;
  const Parameter& bias_;
  std::deque<Mlp> experts_;
  Mlp shared_;
  // With a latent size, the routed experts work in that narrower space.
  std::optional<Linear> to_latent_;
  std::optional<Linear> from_latent_;
};

}  // namespace spantrain::inline layers
