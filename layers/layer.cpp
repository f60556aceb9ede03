#include "layers/layer.h"

#include <algorithm>

#include "autograd/basic_ops.h"
#include "layers/attention.h"
#include "layers/initialisers.h"
#include "layers/mamba.h"
#include "layers/moe.h"
#include "layers/stacked_moe.h"

namespace spantrain::inline layers {
namespace {

std::unique_ptr<Mixer> make_mixer(const ModelConfig& config, Index place, ParameterGroup& parameters) {
  const LayerSpec& spec = config.layers[place];
  if (spec.kind == MixerKind::mamba) return std::make_unique<Mamba>(config, spec, parameters);
  if (spec.kind == MixerKind::attention) return std::make_unique<Attention>(config, spec, parameters);
  if (spec.kind == MixerKind::mlp)
    return std::make_unique<Mlp>(config, parameters, spec.mixer, config.hidden_size, config.intermediate_size);
  const Index earlier = std::ranges::count(std::span(config.layers).first(place), spec.kind, &LayerSpec::kind);
  if (config.moe.kind == MoeKind::granite) return std::make_unique<StackedMoe>(config, spec, parameters, earlier);
  return std::make_unique<Moe>(config, parameters, earlier);
}

}  // namespace

Layer::Layer(const ModelConfig& config, const Tuning& tuning, Index place)
    : name_(fmt::format("layer {} ({})", config.layers[place].index, static_cast<char>(config.layers[place].kind))),
      parameters_(config.prefix_of(config.layers[place]), tuning),
      norm_(parameters_.add(config.layers[place].norm + ".weight", {config.hidden_size}, constant(1))),
      epsilon_(static_cast<float>(config.norm_epsilon)),
      residual_multiplier_(static_cast<float>(config.multipliers.residual)),
      mixer_(make_mixer(config, place, parameters_)) {}

void Layer::run_shared_search(Tape& tape, const Variable& hidden, const Pass& pass, MixerState* state) const {
  if (!mixer_->runs_shared_search()) return;
  mixer_->run_shared_search(tape, ops::rms_norm(tape, hidden, norm_.variable, epsilon_), pass, state);
}

Variable Layer::forward(Tape& tape, const Variable& hidden, const Pass& pass, OutputRows rows,
                        MixerState* state) const {
  return traced(tape, name_.c_str(), [&] {
    const Variable residual = rows == OutputRows::read ? ops::pick_rows(tape, hidden, pass.read_rows) : hidden;
    Variable mixed = mixer_->forward(tape, ops::rms_norm(tape, hidden, norm_.variable, epsilon_), pass, rows, state);
    if (residual_multiplier_ != 1) mixed = ops::scaled(tape, mixed, residual_multiplier_);
    return ops::add(tape, residual, mixed);
  });
}

}  // namespace spantrain::inline layers
