#include "layers/mlp.h"

#include "autograd/basic_ops.h"

namespace spantrain::inline layers {

Variable fused_swiglu(Tape& tape, const Variable& gate_and_up) {
  const Index inner = gate_and_up.value.columns() / 2;
  const std::vector<Variable> halves = ops::split(tape, gate_and_up, {inner, inner});
  return ops::swiglu(tape, halves[0], halves[1]);
}

Mlp::Mlp(const ModelConfig& config, ParameterGroup& group, const std::string& name, Index width, Index inner)
    : kind_(config.mlp_kind),
      up_(group, config, name + (fused() ? ".input_linear" : ".up_proj"), fused() ? 2 * inner : inner, width,
          {.bias = config.mlp_bias}),
      down_(group, config, name + (fused() ? ".output_linear" : ".down_proj"), width, inner,
            {.side = Side::output, .bias = config.mlp_bias}) {
  if (kind_ == MlpKind::gated)
    gate_.emplace(group, config, name + ".gate_proj", inner, width, LinearOptions{.bias = config.mlp_bias});
}

Variable Mlp::operator()(Tape& tape, const Variable& x) const {
  Variable inner = up_(tape, x);
  if (gate_) {
    inner = ops::swiglu(tape, (*gate_)(tape, x), inner);
  } else {
    inner = fused() ? fused_swiglu(tape, inner) : ops::squared_relu(tape, inner);
  }
  return down_(tape, inner);
}

}  // namespace spantrain::inline layers
