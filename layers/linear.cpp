#include "layers/linear.h"

#include <cmath>
#include <utility>
#include <vector>

#include "autograd/basic_ops.h"
#include "autograd/expert_ops.h"
#include "layers/initialisers.h"

namespace spantrain::inline layers {
namespace {

// An adapter's matrix, for its products. It is stored in fp32. Beside a bf16 weight, on a CPU that multiplies bf16
// faster, it is rounded, so that the activations need not be widened.
Variable adapter_factor(const Parameter& matrix, const Parameter& adapted) {
  const Tensor& weight = adapted.variable.value;
  const bool rounds = weight.dtype() == DType::bf16 && imitated(weight.device()) == Device::cpu &&
                      fastest_precision(weight.device()) == DType::bf16;
  return rounds ? ops::rounded_weight(matrix.variable) : matrix.variable;
}

}  // namespace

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
  const Variable a = adapter_factor(*lora_a_, weight_);
  const Variable low = ops::scaled(tape, ops::linear(tape, x, a, a.value.dtype()), lora_scale_);
  ops::add_linear(tape, low, adapter_factor(*lora_b_, weight_), y);
  return y;
}

Variable Linear::grouped(Tape& tape, const Variable& x, std::span<const Group> groups) {
  std::vector<ops::WeightedRows> weights;
  std::vector<ops::WeightedRows> lora_a;
  std::vector<ops::WeightedRows> lora_b;
  float lora_scale = 0;
  for (const auto& [rows, layer] : groups) {
    weights.push_back({rows, layer->weight_.variable});
    if (layer->lora_a_ == nullptr) continue;
    lora_a.push_back({rows, adapter_factor(*layer->lora_a_, layer->weight_)});
    lora_b.push_back({rows, adapter_factor(*layer->lora_b_, layer->weight_)});
    lora_scale = layer->lora_scale_;
  }
  Variable y = ops::grouped_linear(tape, x, std::move(weights));
  if (lora_a.empty()) return y;
  const DType type = lora_a.front().weight.value.dtype();
  const Variable low = ops::scaled(tape, ops::grouped_linear(tape, x, std::move(lora_a), type), lora_scale);
  ops::add_grouped_linear(tape, low, std::move(lora_b), y);
  return y;
}

}  // namespace spantrain::inline layers
