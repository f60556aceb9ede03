#include "layers/rotary.h"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "autograd/basic_ops.h"
#include "kernels/rotary/rotary.h"

namespace spantrain::inline layers {
namespace {

constexpr double kFullTurn = 2 * std::numbers::pi;

// Each scaling slows the low frequencies by its factor and keeps the high ones. These two give the share of a
// frequency that is slowed, from 0 to 1.
double llama3_share(const RotaryConfig& config, double frequency) {
  const double turns = static_cast<double>(config.original_length) * frequency / kFullTurn;
  if (turns < config.low_freq_factor) return 1;
  if (turns >= config.high_freq_factor) return 0;
  return (config.high_freq_factor - turns) / (config.high_freq_factor - config.low_freq_factor);
}

double yarn_share(const RotaryConfig& config, double pair, double width) {
  // The pair that makes so many turns within the original length.
  const auto pair_with = [&](double turns) {
    return width * std::log(static_cast<double>(config.original_length) / (turns * kFullTurn)) /
           (2 * std::log(config.theta));
  };
  double low = pair_with(config.beta_fast);
  double high = pair_with(config.beta_slow);
  low = std::max(config.truncate ? std::floor(low) : low, 0.0);
  high = std::min(config.truncate ? std::ceil(high) : high, width - 1);
  return std::clamp((pair - low) / (low == high ? 0.001 : high - low), 0.0, 1.0);
}

}  // namespace

std::vector<double> rotary_frequencies(const RotaryConfig& config, Index head_dim) {
  const Index width = config.width(head_dim);
  std::vector<double> frequencies;
  for (Index pair = 0; pair < width / 2; ++pair) {
    const double plain = std::pow(config.theta, -2 * static_cast<double>(pair) / static_cast<double>(width));
    double slowed = config.scaling == RotaryScaling::linear ? 1 : 0;
    if (config.scaling == RotaryScaling::llama3) slowed = llama3_share(config, plain);
    if (config.scaling == RotaryScaling::yarn)
      slowed = yarn_share(config, static_cast<double>(pair), static_cast<double>(width));
    frequencies.push_back(plain * (1 - slowed + slowed / config.factor));
  }
  return frequencies;
}

Rotary::Rotary(const RotaryConfig& config, Index head_dim, Device device)
    : head_dim_(head_dim),
      table_(kernels::kRotaryTableRows, config.width(head_dim), DType::fp32, device, Purpose::weights) {
  if (device == Device::meta) return;
  table_.upload(kernels::rotary_table(rotary_frequencies(config, head_dim), config.attention_factor));
}

Variable Rotary::operator()(Tape& tape, const Variable& x, const Tensor& positions) const {
  return ops::rotary(tape, x, table_, positions, head_dim_);
}

}  // namespace spantrain::inline layers
