// The pass through the layers, which training and inference share.
#include "autograd/basic_ops.h"
#include "kernels/trace.h"
#include "layers/model.h"
#include "layers/shard_scheduler.h"
#include "layers/state_offload.h"

namespace spantrain::inline layers {
namespace {

Variable multiplied(Tape& tape, const Variable& x, double factor) {
  return factor == 1 ? x : ops::scaled(tape, x, static_cast<float>(factor));
}

}  // namespace

void Model::require_known(std::span<const Index> tokens) const {
  for (const Index token : tokens) {
    require(token >= 0 && token < config_.vocab_size,
            "token {} is outside the model's vocabulary of {}; is this the model's own tokenizer?", token,
            config_.vocab_size);
  }
}

Variable Model::embedded(Tape& tape, std::span<const Index> tokens) const {
  const Variable hidden = ops::embedding(tape, embeddings_.variable, tokens, config_.padding_token);
  return multiplied(tape, hidden, config_.multipliers.embedding);
}

// [read rows, hidden], after the final norm. No other row matters past the last layer that mixes tokens.
Variable Model::final_hidden(Tape& tape, ShardScheduler& scheduler, std::span<const Index> tokens, const Pass& pass,
                             bool skip_unread_rows, bool recompute, std::span<MixerState> states) const {
  const Region region("forward");
  Index narrowing_layer = -1;
  for (Index i = 0; i < std::ssize(layers_) && skip_unread_rows; ++i) {
    if (layers_[i]->mixer().mixes_tokens()) narrowing_layer = i;
  }

  scheduler.enter_next_group();
  Variable hidden = embedded(tape, tokens);
  for (Index i = 0; i < std::ssize(layers_); ++i) {
    scheduler.enter_next_group();
    MixerState* remembered = states.empty() ? nullptr : &states[i];
    if (pass.offload != nullptr) pass.offload->enter_layer(i);
    layers_[i]->run_shared_search(tape, hidden, pass, remembered);
    const auto layer = [this, i, &pass, rows = i == narrowing_layer ? OutputRows::read : OutputRows::all, remembered](
                           Tape& on, const Variable& input) {
      return layers_[i]->forward(on, input, pass, rows, remembered);
    };
    // The last layer's backward pass comes at once: recomputing it would save nothing.
    hidden = recompute && i + 1 < std::ssize(layers_) ? recomputed(tape, hidden, layer) : layer(tape, hidden);
    if (pass.offload != nullptr) pass.offload->leave_layer(tape, i);
  }
  scheduler.enter_next_group();
  if (narrowing_layer < 0) hidden = ops::pick_rows(tape, hidden, pass.read_rows);
  return head_input(tape, hidden);
}

Variable Model::head_input(Tape& tape, const Variable& hidden) const {
  const Variable normalised =
      ops::rms_norm(tape, hidden, final_norm_.variable, static_cast<float>(config_.norm_epsilon));
  // The head is linear, so its input can be divided in place of the much wider logits.
  return multiplied(tape, normalised, 1 / config_.multipliers.logits_divisor);
}

// Under full sharding, every pass needs the shards of all ranks. So a rank takes part in the other ranks' passes until
// they want the same kind as it does.
void Model::wait_for_turn(Turn wanted) const {
  if (!gathers_weights() || device_ == Device::meta) return;
  const auto next_turn = [wanted] {
    return static_cast<Turn>(static_cast<int>(max_over_ranks(static_cast<int>(wanted))));
  };
  for (Turn turn = next_turn(); turn != wanted; turn = next_turn()) {
    Tape tape(turn == Turn::forward_backward);
    ShardScheduler(groups_, tape).run_idle();
  }
}

void Model::join() const { wait_for_turn(Turn::finish); }

}  // namespace spantrain::inline layers
