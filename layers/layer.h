// One layer of the stack: hidden + mixer(norm(hidden)).
#pragma once

#include <memory>
#include <string>

#include "layers/mixer.h"
#include "layers/parameters.h"

namespace spantrain::inline layers {

class Layer {
 public:
  // Builds the layer that config.layers[place] describes.
  Layer(const ModelConfig& config, const Tuning& tuning, Index place);

  ParameterGroup& parameters() { return parameters_; }
  Mixer& mixer() const { return *mixer_; }

  // Does nothing in any layer but the one that holds the pooled search.
  void run_shared_search(Tape& tape, const Variable& hidden, const Pass& pass, MixerState* state) const;
  Variable forward(Tape& tape, const Variable& hidden, const Pass& pass, OutputRows rows, MixerState* state) const;

 private:
  std::string name_;  // for profilers
  ParameterGroup parameters_;
  const Parameter& norm_;
  float epsilon_;
  float residual_multiplier_;
  std::unique_ptr<Mixer> mixer_;
};

}  // namespace spantrain::inline layers
