#include "layers/model.h"

#include <algorithm>
#include <functional>
#include <numeric>

#include "autograd/basic_ops.h"
#include "autograd/head_loss.h"
#include "kernels/trace.h"
#include "layers/attention_settings.h"
#include "layers/initialisers.h"
#include "layers/shard_scheduler.h"

namespace spantrain::inline layers {
namespace {

ModelConfig validated(ModelConfig config) {
  config.validate();
  return config;
}

void require_known(std::span<const Index> tokens, Index vocabulary) {
  for (const Index token : tokens) {
    require(token >= 0 && token < vocabulary,
            "token {} is outside the model's vocabulary of {}; is this the model's own tokenizer?", token, vocabulary);
  }
}

void check_batch(const Batch& batch, Index vocabulary) {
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
  require_known(batch.tokens, vocabulary);
  require_known(batch.targets, vocabulary);
}

void number_layers(AttentionTrace& trace, std::span<const Index> attention_layers) {
  for (size_t i = 0; i < trace.size(); ++i) trace[i].layer = attention_layers[i];
}

Variable multiplied(Tape& tape, const Variable& x, double factor) {
  return factor == 1 ? x : ops::scaled(tape, x, static_cast<float>(factor));
}

// A misspelt pattern would silently train too much or too little.
void check_tuning(const Tuning& tuning, std::span<ParameterGroup* const> groups) {
  require(tuning.precision == DType::fp32 || tuning.precision == DType::bf16, "precision is {}; expected fp32 or bf16",
          name_of(tuning.precision));
  const auto require_matches = [&](const char* key, std::span<const std::string> patterns, bool adapted) {
    for (const std::string& pattern : patterns) {
      const auto matches = [&](const Parameter& p) {
        // A target names the weight that an adapter is beside.
        const std::string name = adapted ? p.name.substr(0, p.name.rfind("lora_")) + "weight" : p.name;
        return (p.role == ParameterRole::adapter) == adapted &&
               (adapted ? target_matches : name_matches)(pattern, name);
      };
      const auto holds = [&](ParameterGroup* group) { return std::ranges::any_of(group->parameters(), matches); };
      require(std::ranges::any_of(groups, holds), "{}: '{}' matches no {}; `spantrain inspect MODEL` lists the names",
              key, pattern, adapted ? "linear layer that can take an adapter" : "parameter");
    }
  };
  require_matches("freeze", tuning.frozen, false);
  if (tuning.lora.rank == 0) return;
  require_matches("lora.targets", tuning.lora.targets, true);
  require_matches("lora.also_train", tuning.lora.also_train, false);
}

}  // namespace

Model::Model(ModelConfig config, Device device, Tuning tuning, const ParallelConfig& parallel)
    : config_(validated(std::move(config))),
      device_(device),
      parallel_(parallel),
      input_("", tuning),
      output_("", tuning),
      embeddings_(input_.add(config_.names.embedding + ".weight", {config_.vocab_size, config_.hidden_size},
                             normal(config_.initializer_range), ParameterRole::matrix)),
      final_norm_(output_.add(config_.names.final_norm + ".weight", {config_.hidden_size}, constant(1))),
      head_(config_.tied_embeddings ? Linear(output_.tie(embeddings_))
                                    : Linear(output_, config_, "lm_head", config_.vocab_size, config_.hidden_size)) {
  groups_.push_back(&input_);
  for (Index i = 0; i < std::ssize(config_.layers); ++i)
    groups_.push_back(&layers_.emplace_back(std::make_unique<Layer>(config_, tuning, i))->parameters());
  groups_.push_back(&output_);
  check_tuning(tuning, groups());
  for (ParameterGroup* group : groups()) group->allocate(device, parallel);
  if (config_.has_rotary()) rotary_.emplace(config_.attention.rotary, config_.attention.head_dim, device);
}

Model::~Model() = default;

void Model::initialise(std::uint64_t seed) {
  for (const Parameter* parameter : parameters()) parameter->initialise(seed);
}

void Model::set_attention(const AttentionSettings& settings, std::uint64_t seed) {
  check_attention(settings, config_);
  check_same_search(config_.attention.settings, settings);
  for (const auto& layer : layers_) layer->mixer().set_attention(settings, seed);
  config_.attention.settings = settings;
}

std::vector<Parameter*> Model::parameters() {
  std::vector<Parameter*> all;
  for (ParameterGroup* group : groups()) {
    for (Parameter& parameter : group->parameters()) {
      if (parameter.present) all.push_back(&parameter);
    }
  }
  return all;
}

void Model::allocate_gradients() {
  for (ParameterGroup* group : groups()) group->allocate_gradients();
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
  check_batch(batch, config_.vocab_size);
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

// Whether there is a forward pass now: under full sharding, one that any rank wants takes them all.
bool Model::agree_on_pass(bool wanted) const {
  const bool takes_all = parallel_.sharding == Sharding::full && parallel_.ranks > 1 && device_ != Device::meta;
  return takes_all ? on_any_rank(wanted) : wanted;
}

void Model::join() const {
  Tape tape(false);
  while (agree_on_pass(false)) ShardScheduler(groups_, tape).run_idle();
}

StepResult Model::forward(const Batch& batch, const StepOptions& options) const {
  agree_on_pass(true);
  Tape tape(false);
  return run(tape, batch, options);
}

void Model::balance_experts(const ExpertStats& stats, double rate) {
  for (const auto& layer : layers_) layer->mixer().balance_experts(stats, rate);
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
  Variable hidden = final_hidden(tape, scheduler, tokens, pass, skip_unread_rows, false, &state);
  state.length += count;
  if (trace != nullptr) number_layers(*trace, config_.attention_layers());
  return hidden;
}

std::vector<float> Model::extend(InferenceState& state, std::span<const Index> tokens, Index logit_rows,
                                 bool skip_unread_rows, AttentionTrace* trace) const {
  const Index count = std::ssize(tokens);
  ensure(logit_rows >= 0 && logit_rows <= count, "cannot give the logits of {} of {} tokens", logit_rows, count);
  require_known(tokens, config_.vocab_size);
  if (trace != nullptr) trace->clear();
  if (count == 0) return {};

  agree_on_pass(true);
  Tape tape(false);
  ShardScheduler scheduler(groups_, tape);
  const Variable hidden = extend_hidden(tape, scheduler, state, tokens, logit_rows, skip_unread_rows, trace);
  const Region region("head");
  return head_(tape, hidden, DType::fp32).value.download();
}

std::vector<float> Model::extend_scoring(InferenceState& state, std::span<const Index> tokens,
                                         std::span<const Index> targets) const {
  ensure(!tokens.empty() && targets.size() == tokens.size(), "scoring needs tokens, and a target for each");
  require_known(tokens, config_.vocab_size);
  require_known(targets, config_.vocab_size);

  agree_on_pass(true);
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
