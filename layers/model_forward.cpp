// The pass through the layers, which training and inference share.
#include "autograd/basic_ops.h"
#include "kernels/trace.h"
#include "layers/model.h"
#include "layers/shard_scheduler.h"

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
                             bool skip_unread_rows, bool recompute, InferenceState* state) const {
  const Region region("forward");
  Index narrowing_layer = -1;
  for (Index i = 0; i < std::ssize(layers_) && skip_unread_rows; ++i) {
    if (layers_[i]->mixer().mixes_tokens()) narrowing_layer = i;
  }

  scheduler.enter_next_group();
  Variable hidden = embedded(tape, tokens);
  for (Index i = 0; i < std::ssize(layers_); ++i) {
    scheduler.enter_next_group();
    MixerState* remembered = state != nullptr ? &state->layers[i] : nullptr;
    layers_[i]->run_shared_search(tape, hidden, pass, remembered);
    const auto layer = [this, i, &pass, rows = i == narrowing_layer ? OutputRows::read : OutputRows::all, remembered](
                           Tape& on, const Variable& input) {
      return layers_[i]->forward(on, input, pass, rows, remembered);
    };
    // The last layer's backward pass comes at once: recomputing it would save nothing.
    hidden = recompute && i + 1 < std::ssize(layers_) ? recomputed(tape, hidden, layer) : layer(tape, hidden);
  }
  scheduler.enter_next_group();
  if (narrowing_layer < 0) hidden = ops::pick_rows(tape, hidden, pass.read_rows);
  hidden = ops::rms_norm(tape, hidden, final_norm_.variable, static_cast<float>(config_.norm_epsilon));
  // The head is linear, so its input can be divided in place of the much wider logits.
  return multiplied(tape, hidden, 1 / config_.multipliers.logits_divisor);
}

// Whether to run a forward pass now. Under full sharding, all ranks must take part if any rank wants one.
bool Model::agree_on_pass(bool wanted) const {
  const bool takes_all = parallel_.sharding == Sharding::full && parallel_.ranks > 1 && device_ != Device::meta;
  return takes_all ? on_any_rank(wanted) : wanted;
}

void Model::join() const {
  Tape tape(false);
  while (agree_on_pass(false)) ShardScheduler(groups_, tape).run_idle();
}

}  // namespace spantrain::inline layers
