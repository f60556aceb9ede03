// The losses of a batch, and their gradients.
#include <algorithm>
#include <functional>

#include "autograd/head_loss.h"
#include "kernels/trace.h"
#include "layers/attention_settings.h"
#include "layers/model.h"
#include "layers/shard_scheduler.h"

namespace spantrain::inline layers {
namespace {

void check_batch(const Batch& batch) {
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
}

}  // namespace

// The forward pass of a step in which only the search learns. It ends with the last layer that has a router loss.
void Model::run_searches(ShardScheduler& scheduler, std::span<const Index> tokens, const Pass& pass) const {
  const Region region("forward");
  Tape frozen(false);
  const Index last = layers_with_router_loss(config_, pass.router->loss).back();
  scheduler.enter_next_group();
  Variable hidden = embedded(frozen, tokens);
  bool done = false;
  for (size_t i = 0; i < layers_.size(); ++i) {
    scheduler.enter_next_group();  // also when done: the ranks pass through every group together
    if (done) continue;
    layers_[i]->run_shared_search(frozen, hidden, pass, nullptr);
    done = layers_[i]->mixer().runs_shared_search() && pass.router->loss == RouterLoss::needle;
    if (done) continue;
    done = config_.layers[i].kind == MixerKind::attention && config_.layers[i].index == last;
    hidden = layers_[i]->forward(frozen, hidden, pass, done ? OutputRows::read : OutputRows::all, nullptr);
  }
  scheduler.enter_next_group();
}

StepResult Model::empty_result() const {
  StepResult result;
  for (Index i = 0; i < config_.count(MixerKind::experts); ++i) result.experts.loads.emplace_back(config_.moe.experts);
  return result;
}

StepResult Model::run(Tape& tape, const Batch& batch, const StepOptions& options) const {
  check_batch(batch);
  require_known(batch.tokens);
  require_known(batch.targets);
  StepResult result = empty_result();
  const RouterTask router{options.router_loss, options.router_scale,
                          std::ssize(layers_with_router_loss(config_, options.router_loss)), batch.needles,
                          &result.routing};
  const ExpertTask experts{options.balance_scale, &result.experts};
  const Pass pass{batch.starts, batch.loss_rows, 0,        &router,
                  &experts,     nullptr,         rotary(), options.router_only ? &tape : nullptr};

  ShardScheduler scheduler(groups_, tape, options.accumulating);
  if (options.router_only) {
    run_searches(scheduler, batch.tokens, pass);
    const Region region("backward");
    tape.backward();
    return result;
  }
  ops::HeadScores scores = ops::score_head(
      final_hidden(tape, scheduler, batch.tokens, pass, options.skip_unread_rows, options.recompute, nullptr),
      [this](Tape& on, const Variable& hidden) { return head_(on, hidden, DType::fp32); }, config_.vocab_size,
      batch.targets, options.loss_scale, options.keep_logits);
  if (tape.recording()) {
    const Region region("backward");
    tape.backward();
  }

  ops::HeadLoss head = std::move(scores).total();
  result.loss = head.loss;
  result.correct = head.correct;
  result.logits = std::move(head.logits);
  return result;
}

StepResult Model::forward_backward(const Batch& batch, const StepOptions& options) {
  ensure(input_.gradients().defined(), "the model has no gradients; call allocate_gradients() first");
  Tape tape(true);
  return run(tape, batch, options);
}

StepResult Model::idle_step(const StepOptions& options) {
  Tape tape(true);
  ShardScheduler(groups_, tape, options.accumulating).run_idle();
  return empty_result();
}

StepResult Model::forward(const Batch& batch, const StepOptions& options) const {
  agree_on_pass(true);
  Tape tape(false);
  return run(tape, batch, options);
}

void Model::balance_experts(const ExpertStats& stats, double rate) {
  for (const auto& layer : layers_) layer->mixer().balance_experts(stats, rate);
}

}  // namespace spantrain::inline layers
