// The interface of a mixer: the part of a layer between its norm and its residual sum.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "autograd/carried_state.h"
#include "autograd/router_loss.h"
#include "layers/attention_trace.h"
#include "layers/config.h"
#include "layers/rotary.h"

namespace spantrain::inline layers {

// Usage statistics of the mixture-of-experts (E) layers. Only computed rows count: with skip_unread_rows, the layers
// after the last one that mixes tokens see the loss rows alone.
struct ExpertStats {
  double balance_loss = 0;                // summed over sequences and layers; 0 unless it is trained on
  std::vector<std::vector<Index>> loads;  // for each E layer and expert, the tokens that chose it
};

// The balance loss of a chunked sequence depends on the choices of all its tokens, so the forward passes count them.
struct BalanceCounts {
  std::vector<Index> counts;  // [E layers, experts]
  bool complete = false;
};

// The balance-loss settings of one training pass, given to every E layer.
struct ExpertTask {
  double balance_scale;
  ExpertStats* stats;
  BalanceCounts* of_sequence = nullptr;  // if the pass is a chunk
};

class StateOffload;

enum class OutputRows : std::uint8_t { all, read };

// What all layers share during one forward pass over packed sequences.
struct Pass {
  std::span<const Index> starts;         // the first row of each sequence, then the number of rows
  std::span<const Index> read_rows;      // the rows whose logits are wanted, ascending
  Index past = 0;                        // tokens that the mixers' states already hold
  const RouterTask* router = nullptr;    // in training
  const ExpertTask* experts = nullptr;   // likewise
  AttentionTrace* trace = nullptr;       // if set, attention layers record the read rows, which come last
  const Rotary* rotary = nullptr;        // if the model has one
  Tape* search_tape = nullptr;           // if only the search learns: the layers' own tape then records nothing
  const SequenceChunk* chunk = nullptr;  // if the rows are a part of a sequence in training
  StateOffload* offload = nullptr;       // if the states of that sequence are kept in host memory
  // The query layout of all rows. The first attention layer that needs one leaves it here for the others.
  mutable std::optional<ops::QueryLayout> layout{};
  mutable ops::SharedSearch search{};

  std::vector<ops::QueryPlace> places(OutputRows rows) const;
  // The read rows, as indices into places(rows), with their places.
  ops::LossQueries loss_queries(OutputRows rows) const;
};

// A mixer's state for one sequence. Each kind of mixer says what its tensors are.
struct MixerState {
  std::vector<Tensor> tensors;                         // in inference
  std::map<std::string_view, CarriedState> carried{};  // under Pass::chunk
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

  // The search that later layers share runs separately, before forward(), so that activation checkpointing does not
  // repeat it.
  virtual bool runs_shared_search() const { return false; }
  virtual void run_shared_search(Tape& /*tape*/, const Variable& /*x*/, const Pass& /*pass*/,
                                 MixerState* /*state*/) const {}

  // x [rows, hidden]. `state` is null if the pass has whole sequences.
  virtual Variable forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows,
                           MixerState* state) const = 0;
};

}  // namespace spantrain::inline layers
