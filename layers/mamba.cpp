#include "layers/mamba.h"

#include <limits>

#include "autograd/basic_ops.h"
#include "autograd/chunked_conv.h"
#include "autograd/chunked_scan.h"
#include "layers/initialisers.h"

namespace spantrain::inline layers {
namespace {

enum StateTensor : std::uint8_t { kConvHistory, kScanState };

// Some configs write "no limit" as 1e308.
float narrowed(double limit) {
  return limit > std::numeric_limits<float>::max() ? std::numeric_limits<float>::infinity() : static_cast<float>(limit);
}

}  // namespace

Mamba::Mamba(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group)
    : config_(config.mamba),
      epsilon_(static_cast<float>(config.norm_epsilon)),
      inner_(config_.heads * config_.head_dim),
      state_keys_(config_.groups * config_.state_size),
      channels_(inner_ + 2 * state_keys_),
      in_proj_(group, config, spec.mixer + ".in_proj", inner_ + channels_ + config_.heads, config.hidden_size,
               {.bias = config_.projection_bias}),
      conv_weight_(group.add(spec.mixer + ".conv1d.weight", {channels_, 1, config_.conv_kernel},
                             uniform_by_fan_in(config_.conv_kernel))),
      conv_bias_(config_.conv_bias
                     ? &group.add(spec.mixer + ".conv1d.bias", {channels_}, uniform_by_fan_in(config_.conv_kernel))
                     : nullptr),
      dt_bias_(group.add(spec.mixer + ".dt_bias", {config_.heads}, dt_bias_initialiser(config))),
      a_log_(group.add(spec.mixer + ".A_log", {config_.heads}, a_log_initialiser(config))),
      d_(group.add(spec.mixer + ".D", {config_.heads}, constant(1))),
      norm_(group.add(spec.mixer + ".norm.weight", {inner_}, constant(1))),
      out_proj_(group, config, spec.mixer + ".out_proj", config.hidden_size, inner_,
                {.side = Side::output, .bias = config_.projection_bias}) {}

MixerState Mamba::start_sequence(Index, Device device) const {
  return {{Tensor::zeros(config_.conv_kernel - 1, channels_, DType::fp32, device, Purpose::cache),
           Tensor::zeros(1, inner_ * config_.state_size, DType::fp32, device, Purpose::cache)}};
}

Variable Mamba::forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const {
  const auto remembered = [state](StateTensor which) { return state != nullptr ? state->tensors[which] : Tensor(); };
  const auto z_xbc_dt = ops::split(tape, in_proj_(tape, x), {inner_, channels_, config_.heads});
  const Variable& weight = conv_weight_.variable;
  const Variable bias = conv_bias_ != nullptr ? conv_bias_->variable : Variable();
  const Variable convolved =
      pass.chunk != nullptr ? ops::chunked_conv(tape, z_xbc_dt[1], weight, bias, *pass.chunk, state->carried["conv"])
                            : ops::causal_conv(tape, z_xbc_dt[1], weight, bias, pass.starts, remembered(kConvHistory));
  const auto x_b_c = ops::split(tape, convolved, {inner_, state_keys_, state_keys_});
  const ops::ScanVariables in{x_b_c[0],          x_b_c[1],        x_b_c[2],   z_xbc_dt[2],
                              dt_bias_.variable, a_log_.variable, d_.variable};
  const kernels::ScanSettings settings{config_.groups, narrowed(config_.time_step_limit_low),
                                       narrowed(config_.time_step_limit_high), pass.starts};
  Variable y = pass.chunk != nullptr ? ops::chunked_scan(tape, in, settings, *pass.chunk, state->carried["scan"])
                                     : ops::ssd_scan(tape, in, settings, remembered(kScanState));
  y = ops::gated_norm(tape, y, z_xbc_dt[0], norm_.variable, config_.groups, epsilon_);
  if (rows == OutputRows::read) y = ops::pick_rows(tape, y, pass.read_rows);
  return out_proj_(tape, y);
}

}  // namespace spantrain::inline layers
