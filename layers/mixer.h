// What a layer does between its norm and its residual sum.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "autograd/router_loss.h"
#include "layers/attention_trace.h"
#include "layers/config.h"
#include "layers/rotary.h"

namespace spantrain::inline layers {

// How the E layers were used. Only computed rows count: with skip_unread_rows, the layers after the last one that
// mixes tokens see the loss rows alone.
struct ExpertStats {
  double balance_loss = 0;                // summed over sequences and layers; 0 unless it is trained on
  std::vector<std::vector<Index>> loads;  // for each E layer and expert, the tokens that chose it
};

// What a training pass asks of every E layer.
struct ExpertTask {
  double balance_scale;
  ExpertStats* stats;
};

enum class OutputRows : std::uint8_t { all, read };

// One trip of packed sequences through the stack.
struct Pass {
  std::span<const Index> starts;        // the first row of each sequence, then the number of rows
  std::span<const Index> read_rows;     // those whose logits are wanted, rising
  Index past = 0;                       // tokens that the mixers' states already hold
  const RouterTask* router = nullptr;   // in training
  const ExpertTask* experts = nullptr;  // likewise
  AttentionTrace* trace =
      nullptr;                     // if wanted: each attention layer adds its own, of the read rows, which are the last
  const Rotary* rotary = nullptr;  // if the model has one
  Tape* search_tape = nullptr;     // if only the search learns: the layers' own tape then records nothing
  // Of all rows. The first attention layer that needs one leaves it here for the others.
  mutable std::optional<ops::QueryLayout> layout{};
  mutable ops::SharedSearch search{};

  std::vector<ops::QueryPlace> places(OutputRows rows) const;
  // The read rows, among those.
  ops::LossQueries loss_queries(OutputRows rows) const;
};

// What a mixer remembers of a sequence in inference. Each kind of mixer says what its tensors are.
struct MixerState {
  std::vector<Tensor> tensors;
};

class Mixer {
 public:
  Mixer() = default;
  virtual ~Mixer() = default;
  Mixer(const Mixer&) = delete;
  Mixer& operator=(const Mixer&) = delete;

  // Whether a row's output depends on other rows. Only such a mixer is asked for OutputRows::read.
  virtual bool mixes_tokens() const = 0;
  // The state before a sequence of about `capacity` tokens.
  virtual MixerState start_sequence(Index /*capacity*/, Device /*device*/) const { return {}; }
  virtual void set_attention(const AttentionSettings& /*settings*/, std::uint64_t /*seed*/) {}
  virtual void balance_experts(const ExpertStats& /*stats*/, double /*rate*/) {}

  // The search that later layers share is a step before forward(), so that recomputing a layer leaves it alone.
  virtual bool runs_shared_search() const { return false; }
  virtual void run_shared_search(Tape& /*tape*/, const Variable& /*x*/, const Pass& /*pass*/,
                                 MixerState* /*state*/) const {}

  // x [rows, hidden]. `state` is null in training.
  virtual Variable forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows,
                           MixerState* state) const = 0;
};

}  // namespace spantrain::inline layers
