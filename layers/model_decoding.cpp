// Batched decoding: one more token for each of several sequences, in one pass through the weights.
#include <numeric>

#include "kernels/elementwise/elementwise.h"
#include "kernels/trace.h"
#include "layers/model.h"
#include "layers/shard_scheduler.h"

namespace spantrain::inline layers {
namespace {

// A mixer keeps the state of one sequence, so the rows go through it one by one. Its weights are then still in the
// processor's cache, if they fit there.
Variable mix_each_sequence(Tape& tape, const Layer& layer, Index place, const Tensor& hidden,
                           std::span<const NextToken> sequences, std::span<const Pass> passes) {
  const Tensor mixed = hidden.sibling(hidden.rows(), hidden.columns());
  for (Index row = 0; row < hidden.rows(); ++row) {
    const Variable own{hidden.slice_rows({row, row + 1}), nullptr};
    MixerState* state = &sequences[row].state->layers[place];
    layer.run_shared_search(tape, own, passes[row], state);
    kernels::copy(layer.forward(tape, own, passes[row], OutputRows::all, state).value,
                  mixed.slice_rows({row, row + 1}));
  }
  return {mixed, nullptr};
}

}  // namespace

std::vector<float> Model::decode(std::span<const NextToken> sequences) const {
  if (sequences.empty()) return {};
  std::vector<Index> starts(sequences.size() + 1);
  std::iota(starts.begin(), starts.end(), 0);
  const std::span<const Index> rows = std::span(starts).first(sequences.size());
  std::vector<Index> tokens;
  std::vector<Pass> passes;
  for (const auto& [state, token, trace] : sequences) {
    tokens.push_back(token);
    if (trace != nullptr) trace->clear();
    passes.push_back({.starts = std::span(starts).first(2),
                      .read_rows = rows.first(1),
                      .past = state->length,
                      .trace = trace,
                      .rotary = rotary()});
  }
  require_known(tokens);

  wait_for_turn(Turn::forward);
  const Region region("decode");
  Tape tape(false);
  ShardScheduler scheduler(groups_, tape);
  scheduler.enter_next_group();
  Variable hidden = embedded(tape, tokens);
  const Pass together{.starts = starts, .read_rows = rows};
  for (Index i = 0; i < std::ssize(layers_); ++i) {
    scheduler.enter_next_group();
    const Layer& layer = *layers_[i];
    hidden = layer.mixer().mixes_tokens() ? mix_each_sequence(tape, layer, i, hidden.value, sequences, passes)
                                          : layer.forward(tape, hidden, together, OutputRows::all, nullptr);
  }
  for (const NextToken& sequence : sequences) {
    ++sequence.state->length;
    if (sequence.trace != nullptr) number_layers(*sequence.trace);
  }
  scheduler.enter_next_group();
  return head_(tape, head_input(tape, hidden), DType::fp32).value.download();
}

}  // namespace spantrain::inline layers
