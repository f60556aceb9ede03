// Keeps the mixers' states of a chunked sequence in host memory. The GPU holds those of three layers at most: the one
// that it is computing, the next one, which is on its way in, and the one before, which is on its way out.
#pragma once

#include <map>
#include <span>
#include <vector>

#include "kernels/pinned_memory.h"
#include "layers/mixer.h"

namespace spantrain::inline layers {

class StateOffload {
 public:
  // `states` has one for each layer. They and `chunk`, which is always that of the current pass, must outlive this.
  StateOffload(const ModelConfig& config, std::span<MixerState> states, const SequenceChunk& chunk);

  // Call these around the ops of each layer. The second records a closure that readies the layer's backward pass.
  void enter_layer(Index layer) { visit(layer, false); }
  void leave_layer(Tape& tape, Index layer);
  // Moves what is left to the host.
  void finish_pass();

  // Between passes, once the device has been waited for.
  View gradient_on_host(const CarriedState& state) const { return on_host_.at(&state.gradient).view(); }

 private:
  // A layer that has a state.
  struct Unit {
    Index layer;
    std::vector<kernels::Pending> copies = {};  // clearing these waits for them
    bool has_values = false;                    // on the device, or on their way there
    bool has_gradients = false;
  };

  void visit(Index layer, bool backward);
  void fetch(Unit& unit, bool with_gradients);
  void start_storing(Unit& unit);
  void finish_storing();
  // The host's copy of some rows of a state's tensor. It starts as zeros.
  View on_host(const Tensor& tensor, Range rows);

  std::span<MixerState> states_;
  const SequenceChunk& chunk_;
  std::map<const Tensor*, kernels::PinnedMatrix> on_host_;
  std::vector<Unit> units_;  // after on_host_, so that their copies are waited for first
  Unit* current_ = nullptr;
  Unit* storing_ = nullptr;
};

}  // namespace spantrain::inline layers
