// The `-` layer: down(max(0, up(x))^2).
#pragma once

#include "autograd/basic_ops.h"
#include "layers/initialisers.h"
#include "layers/mixer.h"

namespace spantrain {

class Mlp final : public Mixer {
 public:
  Mlp(const ModelConfig& config, ParameterGroup& group)
      : up_(add_projection(group, config, "mixer.up_proj", config.intermediate_size, config.hidden_size)),
        down_(add_projection(group, config, "mixer.down_proj", config.hidden_size, config.intermediate_size,
                             Side::output)) {}

  bool mixes_tokens() const override { return false; }

  Variable forward(Tape& tape, const Variable& x, const Pass&, OutputRows, MixerState*) const override {
    return ops::linear(tape, ops::squared_relu(tape, ops::linear(tape, x, up_.variable)), down_.variable);
  }

 private:
  const Parameter& up_;
  const Parameter& down_;
};

}  // namespace spantrain
