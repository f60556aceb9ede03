// The losses of a batch, and their gradients.
#include <algorithm>
#include <functional>

#include "autograd/head_loss.h"
#include "kernels/trace.h"
#include "layers/attention_settings.h"
#include "layers/chunked_sequence.h"
#include "layers/model.h"
#include "layers/shard_scheduler.h"

namespace spantrain::inline layers {

void Model::check_batch(const Batch& batch) const {
  const auto rises = [](const std::vector<Index>& rows) {
    return std::adjacent_find(rows.begin(), rows.end(), std::greater_equal()) == rows.end();
  };
  const Index rows = std::ssize(batch.tokens);
  ensure(batch.starts.size() >= 2 && batch.starts.front() == 0 && batch.starts.back() == rows && rises(batch.starts),
         "a batch's sequences must cover its tokens");
  ensure(rises(batch.loss_rows) &&
             (batch.loss_rows.empty() || (batch.loss_rows.front() >= 0 && batch.loss_rows.back() < rows)),
         "a batch's loss rows must rise, and lie inside it");
  ensure(batch.targets.size() == batch.loss_rows.size() &&
             (batch.needles.empty() || batch.needles.size() == batch.targets.size()),
         "a batch needs one target, and one needle or none, for each loss row");
  require_known(batch.tokens);
  require_known(batch.targets);
}

// The forward pass of a step in which only the search learns. It ends with the last layer that has a router loss.
void Model::run_searches(ShardScheduler& scheduler, std::span<const Index> tokens, const Pass& pass,
                         std::span<MixerState> states) const {
  const Region region("forward");
  Tape frozen(false);
  const Index last = layers_with_router_loss(config_, pass.router->loss).back();
  scheduler.enter_next_group();
  Variable hidden = embedded(frozen, tokens);
  bool done = false;
  for (Index i = 0; i < std::ssize(layers_); ++i) {
    scheduler.enter_next_group();  // also when done: the ranks pass through every group together
    if (done) continue;
    MixerState* state = states.empty() ? nullptr : &states[i];
    if (pass.offload != nullptr) pass.offload->enter_layer(i);
    layers_[i]->run_shared_search(frozen, hidden, pass, state);
    done = layers_[i]->mixer().runs_shared_search() && pass.router->loss == RouterLoss::needle;
    if (!done) {
      done = config_.layers[i].kind == MixerKind::attention && config_.layers[i].index == last;
      hidden = layers_[i]->forward(frozen, hidden, pass, done ? OutputRows::read : OutputRows::all, state);
    }
    if (pass.offload != nullptr) pass.offload->leave_layer(*pass.search_tape, i);
  }
  scheduler.enter_next_group();
}

StepResult Model::empty_result() const {
  StepResult result;
  for (Index i = 0; i < config_.count(MixerKind::experts); ++i) result.experts.loads.emplace_back(config_.moe.experts);
  return result;
}

StepResult Model::run(Tape& tape, const Batch& batch, const StepOptions& options, ChunkedSequence* sequence) const {
  StepResult result = empty_result();
  const RouterTask router{options.router_loss, options.router_scale,
                          std::ssize(layers_with_router_loss(config_, options.router_loss)), batch.needles,
                          &result.routing};
  ExpertTask experts{options.balance_scale, &result.experts};
  Pass pass{batch.starts, batch.loss_rows, 0,        &router,
            &experts,     nullptr,         rotary(), options.router_only ? &tape : nullptr};
  std::span<MixerState> states;
  if (sequence != nullptr) {
    experts.of_sequence = sequence->balance_counts();
    pass.chunk = &sequence->chunk();
    pass.offload = sequence->offload();
    states = sequence->states();
  }

  ShardScheduler scheduler(groups_, tape, options.accumulating);
  std::optional<ops::HeadScores> scores;
  if (options.router_only) {
    run_searches(scheduler, batch.tokens, pass, states);
  } else {
    const Variable hidden =
        final_hidden(tape, scheduler, batch.tokens, pass, options.skip_unread_rows, options.recompute, states);
    // A chunk that is computed twice gets its loss the second time.
    if (tape.recording() || sequence == nullptr || !pass.chunk->has_backward) {
      scores = ops::score_head(
          hidden, [this](Tape& on, const Variable& rows) { return head_(on, rows, DType::fp32); }, config_.vocab_size,
          batch.targets, options.loss_scale, options.keep_logits);
    }
  }
  if (tape.recording()) {
    const Region region("backward");
    if (sequence != nullptr) sequence->start_backward();
    tape.backward();
  }
  if (pass.offload != nullptr) pass.offload->finish_pass();
  if (!scores) return result;

  ops::HeadLoss head = std::move(*scores).total();
  result.loss = head.loss;
  result.correct = head.correct;
  result.logits = std::move(head.logits);
  return result;
}

StepResult Model::forward_backward(const Batch& batch, const StepOptions& options) {
  ensure(input_.gradients().defined(), "the model has no gradients; call allocate_gradients() first");
  check_batch(batch);
  if (options.split.chunk > 0) {
    StepResult result = run_split(batch, options, true);
    idle_step(options);  // the ranks sum their gradients here, since no pass knows that it is the last
    return result;
  }
  ensure(options.split.context_parallel == 1, "ranks cannot share a batch without a chunk size");
  Tape tape(true);
  return run(tape, batch, options);
}

StepResult Model::idle_step(const StepOptions& options) {
  if (options.split.chunk > 0 && gathers_weights()) {
    join();
  } else {
    Tape tape(true);
    ShardScheduler(groups_, tape, options.accumulating).run_idle();
  }
  return empty_result();
}

StepResult Model::forward(const Batch& batch, const StepOptions& options) const {
  check_batch(batch);
  return options.split.chunk > 0 ? run_split(batch, options, false) : run_in_turn(batch, options, false, nullptr);
}

void Model::balance_experts(const ExpertStats& stats, double rate) {
  for (const auto& layer : layers_) layer->mixer().balance_experts(stats, rate);
}

}  // namespace spantrain::inline layers
