#include "layers/initialisers.h"

#include <algorithm>
#include <cmath>

namespace spantrain::inline layers {

Initialiser constant(double value) {
  return [value](Random&, Index) { return value; };
}

Initialiser normal(double deviation) {
  return [deviation](Random& random, Index) { return deviation * random.normal(); };
}

Initialiser uniform_by_fan_in(Index fan_in) {
  return [bound = 1 / std::sqrt(fan_in)](Random& random, Index) { return bound * (2 * random.uniform() - 1); };
}

Initialiser a_log_initialiser(const ModelConfig& config) {
  if (config.init_scheme == InitScheme::fan_in) return constant(0);
  return [](Random& random, Index) { return std::log(1 + 15 * random.uniform()); };
}

// The inverse softplus of a step between time_step_max and time_step_min. A handful of heads is spread evenly,
// since a draw could leave a small model with no long memory.
Initialiser dt_bias_initialiser(const ModelConfig& config) {
  return [mamba = config.mamba, even = config.init_scheme == InitScheme::fan_in](Random& random, Index head) {
    const double along =
        even ? static_cast<double>(head) / static_cast<double>(std::max<Index>(mamba.heads - 1, 1)) : random.uniform();
    const double step = std::max(mamba.time_step_max * std::pow(mamba.time_step_min / mamba.time_step_max, along),
                                 mamba.time_step_floor);
    return step + std::log(-std::expm1(-step));
  };
}

}  // namespace spantrain::inline layers
