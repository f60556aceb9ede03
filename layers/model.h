// A language model: embedding, a stack of residual layers, and the head. model.cpp constructs it. model_forward.cpp has
// the forward pass, which model_training.cpp and model_inference.cpp share. model_chunks.cpp runs a batch that takes
// several passes.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "layers/batch.h"
#include "layers/config.h"
#include "layers/layer.h"
#include "layers/linear.h"

namespace spantrain::inline layers {

// The caches and recurrent states of one sequence, like past_key_values in transformers.
struct InferenceState {
  Index length = 0;
  std::vector<MixerState> layers;
};

class ChunkedSequence;
// A sequence's part in batched decoding.
struct NextToken {
  InferenceState* state;
  Index token;
  AttentionTrace* trace = nullptr;  // optional: is set to what attention read
};

class ShardScheduler;

// With several ranks, every rank calls forward_backward() or idle_step() equally often, with the same `accumulating`
// and `split`.
class Model {
 public:
  // Weights are zero until they are initialised or loaded. Throws if a name pattern in `tuning` matches no parameter.
  Model(ModelConfig config, Device device, Tuning tuning = {}, const ParallelConfig& parallel = {});
  ~Model();
  Model(const Model&) = delete;
  Model& operator=(const Model&) = delete;

  void initialise(std::uint64_t seed);
  // Switches the attention. The first switch to Superlinear initialises the search projections from `seed`; after a
  // switch back to dense they are kept, but not trained. A new search level starts as a copy of the level before, and
  // is kept in the same way. Adding one needs room in Tuning::most_search_steps, and all ranks must make the call
  // together.
  void set_attention(const AttentionSettings& settings, std::uint64_t seed);

  const ModelConfig& config() const { return config_; }
  const Tuning& tuning() const { return input_.tuning(); }
  Device device() const { return device_; }
  const ParallelConfig& parallel() const { return parallel_; }
  // The embedding, each layer, then the final norm with the head.
  std::vector<ParameterGroup*> groups() { return groups_; }
  // All parameters that are `present`, including adapters and buffers, in the groups' order.
  std::vector<Parameter*> parameters();

  // Needed before the first forward_backward(); inference does without.
  void allocate_gradients();
  // Adds this batch's gradients to the groups' buffers. Ranks that share a batch each get a part of the gradients and
  // of the result.
  StepResult forward_backward(const Batch& batch, const StepOptions& options);
  // Replaces forward_backward() on a rank that has no micro-batch, so that it still takes part in the collectives.
  StepResult idle_step(const StepOptions& options);
  // Computes only the loss, the count of correct rows and the logits, without gradients. It uses chunks, but shares
  // no batch with another rank.
  StepResult forward(const Batch& batch, const StepOptions& options) const;
  // Once a step: moves each router's bias by `rate`, up for an expert that got less than the mean load, else down.
  void balance_experts(const ExpertStats& stats, double rate);

  // An empty state with room for `capacity` tokens. The state grows past that when it must, at the price of a copy.
  InferenceState start_sequence(Index capacity) const;
  // Feeds the next tokens of a sequence, a prompt's chunk or one generated token, and returns the logits
  // [logit_rows, vocabulary] of the last `logit_rows` of them. `trace` is set to what attention read for those.
  std::vector<float> extend(InferenceState& state, std::span<const Index> tokens, Index logit_rows,
                            bool skip_unread_rows = true, AttentionTrace* trace = nullptr) const;
  // The same, but returns each token's cross-entropy with its target. The full matrix of logits is never stored.
  std::vector<float> extend_scoring(InferenceState& state, std::span<const Index> tokens,
                                    std::span<const Index> targets) const;
  // Feeds each sequence one token, and returns the logits [sequences, vocabulary]. On the CPU, up to kernels::kFewRows
  // sequences get the bits that extend() would give them.
  std::vector<float> decode(std::span<const NextToken> sequences) const;

  // Ranks may call forward() and extend() different numbers of times, and then all call join(). Under full sharding, a
  // rank that has finished keeps taking part in the all-gathers of weights until every rank has finished. No other
  // collective may come in between.
  void join() const;

 private:
  // What a rank wants to do next. The last that any rank wants goes first.
  enum class Turn : std::uint8_t { finish, forward_backward, forward };

  // `states` has one for each layer, or none.
  Variable final_hidden(Tape& tape, ShardScheduler& scheduler, std::span<const Index> tokens, const Pass& pass,
                        bool skip_unread_rows, bool recompute, std::span<MixerState> states) const;

  Variable extend_hidden(Tape& tape, ShardScheduler& scheduler, InferenceState& state, std::span<const Index> tokens,
                         Index read_count, bool skip_unread_rows, AttentionTrace* trace) const;
  Variable head_input(Tape& tape, const Variable& hidden) const;
  void number_layers(AttentionTrace& trace) const;
  Variable embedded(Tape& tape, std::span<const Index> tokens) const;
  void run_searches(ShardScheduler& scheduler, std::span<const Index> tokens, const Pass& pass,
                    std::span<MixerState> states) const;

  // One pass: over whole sequences, or over the current chunk of `sequence`.
  StepResult run(Tape& tape, const Batch& batch, const StepOptions& options, ChunkedSequence* sequence = nullptr) const;
  // As many passes as options.split asks for.
  StepResult run_split(const Batch& batch, StepOptions options, bool training) const;
  StepResult run_chunks(const Batch& batch, const StepOptions& options, bool training) const;
  StepResult run_in_turn(const Batch& batch, const StepOptions& options, bool training,
                         ChunkedSequence* sequence) const;
  StepResult result_with_room(const Batch& batch, const StepOptions& options) const;
  void check_batch(const Batch& batch) const;
  const Rotary* rotary() const { return rotary_ ? &*rotary_ : nullptr; }
  StepResult empty_result() const;
  void require_known(std::span<const Index> tokens) const;
  bool gathers_weights() const { return parallel_.sharding == Sharding::full && parallel_.ranks > 1; }
  void wait_for_turn(Turn wanted) const;

  ModelConfig config_;
  Device device_;
  ParallelConfig parallel_;
  ParameterGroup input_;
  std::vector<std::unique_ptr<Layer>> layers_;
  ParameterGroup output_;
  Parameter& embeddings_;
  const Parameter& final_norm_;
  Linear head_;
  std::optional<Rotary> rotary_;
  std::vector<ParameterGroup*> groups_;
};

}  // namespace spantrain::inline layers
