// Prefill and decode: feeding the next tokens of one sequence.
#include <numeric>

#include "autograd/head_loss.h"
#include "kernels/trace.h"
#include "layers/model.h"
#include "layers/shard_scheduler.h"

namespace spantrain::inline layers {

void Model::number_layers(AttentionTrace& trace) const {
  const std::vector<Index> numbers = config_.attention_layers();
  for (size_t i = 0; i < trace.size(); ++i) trace[i].layer = numbers[i];
}

InferenceState Model::start_sequence(Index capacity) const {
  InferenceState state;
  for (const auto& layer : layers_) state.layers.push_back(layer->mixer().start_sequence(capacity, device_));
  return state;
}

// [read_count, hidden], of the last of `tokens`.
Variable Model::extend_hidden(Tape& tape, ShardScheduler& scheduler, InferenceState& state,
                              std::span<const Index> tokens, Index read_count, bool skip_unread_rows,
                              AttentionTrace* trace) const {
  const Index count = std::ssize(tokens);
  const Index starts[] = {0, count};
  std::vector<Index> read_rows(read_count);
  std::iota(read_rows.begin(), read_rows.end(), count - read_count);
  const Pass pass{.starts = starts, .read_rows = read_rows, .past = state.length, .trace = trace, .rotary = rotary()};
  Variable hidden = final_hidden(tape, scheduler, tokens, pass, skip_unread_rows, false, state.layers);
  state.length += count;
  if (trace != nullptr) number_layers(*trace);
  return hidden;
}

std::vector<float> Model::extend(InferenceState& state, std::span<const Index> tokens, Index logit_rows,
                                 bool skip_unread_rows, AttentionTrace* trace) const {
  const Index count = std::ssize(tokens);
  ensure(logit_rows >= 0 && logit_rows <= count, "cannot give the logits of {} of {} tokens", logit_rows, count);
  require_known(tokens);
  if (trace != nullptr) trace->clear();
  if (count == 0) return {};

  wait_for_turn(Turn::forward);
  Tape tape(false);
  ShardScheduler scheduler(groups_, tape);
  const Variable hidden = extend_hidden(tape, scheduler, state, tokens, logit_rows, skip_unread_rows, trace);
  const Region region("head");
  return head_(tape, hidden, DType::fp32).value.download();
}

std::vector<float> Model::extend_scoring(InferenceState& state, std::span<const Index> tokens,
                                         std::span<const Index> targets) const {
  ensure(!tokens.empty() && targets.size() == tokens.size(), "scoring needs tokens, and a target for each");
  require_known(tokens);
  require_known(targets);

  wait_for_turn(Turn::forward);
  Tape tape(false);
  ShardScheduler scheduler(groups_, tape);
  const ops::HeadScores scores = ops::score_head(
      extend_hidden(tape, scheduler, state, tokens, std::ssize(tokens), false, nullptr),
      [this](Tape& on, const Variable& hidden) { return head_(on, hidden, DType::fp32); }, config_.vocab_size, targets,
      1, false);
  const std::vector<float> pairs = scores.by_row.download();
  std::vector<float> losses(tokens.size());
  for (std::size_t row = 0; row < losses.size(); ++row) losses[row] = pairs[2 * row];
  return losses;
}

}  // namespace spantrain::inline layers
