// A linear layer, and its LoRA adapter if the tuning gives it one.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "layers/config.h"
#include "layers/parameters.h"

namespace spantrain::inline layers {

enum class Side : std::uint8_t { input, output };  // of a residual branch

struct LinearOptions {
  Side side = Side::input;
  ParameterRole role = ParameterRole::matrix;
  bool bias = false;
};

// The initialiser of a linear layer's weight.
Initialiser weight_initialiser(const ModelConfig& config, Index fan_in, Side side);

class Linear {
 public:
  // Declares `name`.weight [out, in], and perhaps `name`.bias.
  Linear(ParameterGroup& group, const ModelConfig& config, const std::string& name, Index out, Index in,
         const LinearOptions& options = {});
  // Multiplies by a weight that is declared elsewhere, as a tied head does. It takes no adapter.
  explicit Linear(Parameter& weight) : weight_(weight) {}

  Parameter& weight() const { return weight_; }

  // The result has x's type, unless another is given.
  Variable operator()(Tape& tape, const Variable& x, std::optional<DType> dtype = {}) const;

  // Some rows of a matrix, and the layer that they go through.
  struct Group {
    Range rows;
    const Linear* layer;
  };
  // A grouped matrix product: applies each group's layer to that group's rows of x. The layers must have the same shape
  // and tuning, and no bias. The groups cover x, in order.
  static Variable grouped(Tape& tape, const Variable& x, std::span<const Group> groups);

 private:
  Parameter& weight_;
  const Parameter* bias_ = nullptr;
  const Parameter* lora_a_ = nullptr;
  const Parameter* lora_b_ = nullptr;
  float lora_scale_ = 0;
};

}  // namespace spantrain::inline layers
