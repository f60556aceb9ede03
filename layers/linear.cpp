#include "layers/linear.h"

#include <cmath>

#include "autograd/basic_ops.h"
#include "layers/initialisers.h"

namespace spantrain {
namespace {

Initialiser weight_initialiser(const ModelConfig& config, Index fan_in, Side side) {
  if (config.init_scheme == InitScheme::fan_in) return uniform_by_fan_in(fan_in);
  const bool rescaled = side == Side::output && config.rescale_prenorm_residual;
  return normal(config.initializer_range / (rescaled ? std::sqrt(config.pattern.size()) : 1));
}

}  // namespace

Linear::Linear(ParameterGroup& group, const ModelConfig& config, const std::string& name, Index out, Index in,
               Side side, Role role)
    : weight_(group.add(name + ".weight", {out, in}, weight_initialiser(config, in, side), role)) {
  const LoraSettings& lora = group.tuning().lora;
  if (lora.rank == 0 || role == Role::search || !any_matches(lora.targets, weight_.name)) return;
  // A weight that trains in full needs no adapter, and one that the user froze stays as it is.
  if (!weight_.frozen || any_matches(group.tuning().frozen, weight_.name)) return;
  lora_a_ = &group.add(name + ".lora_A.weight", {lora.rank, in}, uniform_by_fan_in(in), Role::adapter);
  lora_b_ = &group.add(name + ".lora_B.weight", {out, lora.rank}, constant(0), Role::adapter);
  lora_scale_ = static_cast<float>(lora.scale());
}

Variable Linear::operator()(Tape& tape, const Variable& x, std::optional<DType> dtype) const {
  Variable y = ops::linear(tape, x, weight_.variable, dtype);
  if (lora_a_ == nullptr) return y;
  const Variable low = ops::scaled(tape, ops::linear(tape, x, lora_a_->variable, DType::fp32), lora_scale_);
  return ops::add(tape, y, ops::linear(tape, low, lora_b_->variable, y.value.dtype()));
}

}  // namespace spantrain
