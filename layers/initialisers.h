// The initial values of parameters, under each InitScheme.
#pragma once

#include "layers/config.h"
#include "layers/parameters.h"

namespace spantrain::inline layers {

Initialiser constant(double value);
Initialiser normal(double deviation);
Initialiser uniform_by_fan_in(Index fan_in);

Initialiser a_log_initialiser(const ModelConfig& config);
Initialiser dt_bias_initialiser(const ModelConfig& config);

}  // namespace spantrain::inline layers
