#include "layers/linear.h"

#include <cmath>
#include <utility>
#include <vector>

#include "autograd/basic_ops.h"
#include "autograd/expert_ops.h"
#include "layers/initialisers.h"

namespace spantrain::inline layers {

Initialiser weight_initialiser(const ModelConfig& config, Index fan_in, Side side) {
  if (config.init_scheme == InitScheme::fan_in) return uniform_by_fan_in(fan_in);
  const bool rescaled = side == Side::output && config.rescale_prenorm_residual;
  return normal(config.initializer_range / (rescaled ? std::sqrt(config.layers.size()) : 1));
}

Linear::Linear(ParameterGroup& group, const ModelConfig& config, const std::string& name, Index out, Index in,
               const LinearOptions& options)
    : weight_(group.add(name + ".weight", {out, in}, weight_initialiser(config, in, options.side), options.role)) {
  if (options.bias) bias_ = &group.add(name + ".bias", {out}, constant(0));
  const LoraSettings& lora = group.tuning().lora;
  if (lora.rank == 0 || options.role == ParameterRole::search || !lora.adapts(weight_.name)) return;
  // A weight that trains in full needs no adapter, and one that the user froze stays as it is.
  if (!weight_.frozen || any_matches(group.tuning().frozen, weight_.name)) return;
  lora_a_ = &group.add(name + ".lora_A.weight", {lora.rank, in}, uniform_by_fan_in(in), ParameterRole::adapter);
  lora_b_ = &group.add(name + ".lora_B.weight", {out, lora.rank}, constant(0), ParameterRole::adapter);
  lora_scale_ = static_cast<float>(lora.scale());
}

Variable Linear::operator()(Tape& tape, const Variable& x, std::optional<DType> dtype) const {
  Variable y = ops::linear(tape, x, weight_.variable, dtype);
  if (bias_ != nullptr) y = ops::add_bias(tape, y, bias_->variable);
  if (lora_a_ == nullptr) return y;
  const Variable low = ops::scaled(tape, ops::linear(tape, x, lora_a_->variable, DType::fp32), lora_scale_);
  return ops::add(tape, y, ops::linear(tape, low, lora_b_->variable, y.value.dtype()));
}

Variable Linear::grouped(Tape& tape, const Variable& x, std::span<const Group> groups) {
  std::vector<ops::WeightedRows> weights;
  std::vector<ops::WeightedRows> lora_a;
  std::vector<ops::WeightedRows> lora_b;
  float lora_scale = 0;
  for (const auto& [rows, layer] : groups) {
    weights.push_back({rows, layer->weight_.variable});
    if (layer->lora_a_ == nullptr) continue;
    lora_a.push_back({rows, layer->lora_a_->variable});
    lora_b.push_back({rows, layer->lora_b_->variable});
    lora_scale = layer->lora_scale_;
  }
  Variable y = ops::grouped_linear(tape, x, std::move(weights));
  if (lora_a.empty()) return y;
  const Variable low = ops::scaled(tape, ops::grouped_linear(tape, x, std::move(lora_a), DType::fp32), lora_scale);
  return ops::add(tape, y, ops::grouped_linear(tape, low, std::move(lora_b), y.value.dtype()));
}

}  // namespace spantrain::inline layers
