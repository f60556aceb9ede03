// How parameters start, under each InitScheme.
#pragma once

#include <cstdint>
#include <string>

#include "layers/config.h"
#include "layers/parameters.h"

namespace spantrain {

Initialiser constant(double value);
Initialiser normal(double deviation);
Initialiser uniform_by_fan_in(Index fan_in);

enum class Side : std::uint8_t { input, output };  // of a residual branch

// Declares the weight `name`.weight [out, in] of a linear layer.
Parameter& add_projection(ParameterGroup& group, const ModelConfig& config, const std::string& name, Index out,
                          Index in, Side side = Side::input);

Initialiser a_log_initialiser(const ModelConfig& config);
Initialiser dt_bias_initialiser(const ModelConfig& config);

}  // namespace spantrain
