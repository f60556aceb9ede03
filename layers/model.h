// A language model: embedding, a stack of residual layers, and the head.
// model.cpp builds it, model_forward.cpp passes through it, and model_training.cpp and model_inference.cpp use that
// pass.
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

// What the mixers remember of one sequence so far.
struct InferenceState {
  Index length = 0;
  std::vector<MixerState> layers;
};

class ShardScheduler;

// With several ranks, every rank calls forward_backward() or idle_step() equally often, with the same `accumulating`.
class Model {
 public:
  // Weights are zero until they are initialised or loaded.
  // Refuses a pattern of the tuning that matches nothing.
  Model(ModelConfig config, Device device, Tuning tuning = {}, const ParallelConfig& parallel = {});
  ~Model();
  Model(const Model&) = delete;
  Model& operator=(const Model&) = delete;

  void initialise(std::uint64_t seed);
  // A model that turns Superlinear for the first time draws its search queries from `seed`. It keeps them when it
  // turns dense again, untrained. A further level starts as a copy of the one before, and is kept likewise; the tuning
  // must have room for it, and all ranks call this together.
  void set_attention(const AttentionSettings& settings, std::uint64_t seed);

  const ModelConfig& config() const { return config_; }
  const Tuning& tuning() const { return input_.tuning(); }
  Device device() const { return device_; }
  const ParallelConfig& parallel() const { return parallel_; }
  // The embedding, each layer, then the final norm with the head.
  std::vector<ParameterGroup*> groups() { return groups_; }
  // Those that are present, adapters and buffers too, in the groups' order.
  std::vector<Parameter*> parameters();

  // Needed before the first forward_backward(); inference does without.
  void allocate_gradients();
  // Adds this batch's gradients to the groups' buffers.
  StepResult forward_backward(const Batch& batch, const StepOptions& options);
  // The same for a rank that has no batch this time.
  StepResult idle_step(const StepOptions& options);
  // Only the loss, the correct rows and the logits, without gradients.
  StepResult forward(const Batch& batch, const StepOptions& options) const;
  // Once a step: moves each router's bias by `rate`, up for an expert that got less than the mean load, else down.
  void balance_experts(const ExpertStats& stats, double rate);

  // Room for `capacity` tokens. The state grows past that when it must, at the price of a copy.
  InferenceState start_sequence(Index capacity) const;
  // Feeds the next tokens of a sequence, a prompt's chunk or one generated token, and returns the logits
  // [logit_rows, vocabulary] of the last `logit_rows` of them. `trace` is set to what attention read for those.
  std::vector<float> extend(InferenceState& state, std::span<const Index> tokens, Index logit_rows,
                            bool skip_unread_rows = true, AttentionTrace* trace = nullptr) const;
  // The same, but returns each token's cross-entropy with its target. The logits of all rows never exist at once.
  std::vector<float> extend_scoring(InferenceState& state, std::span<const Index> tokens,
                                    std::span<const Index> targets) const;

  // Ranks may call forward() and extend() as often as each likes. Then all call this, which lends the others this
  // rank's weights until they are done too. No other collective may come in between.
  void join() const;

 private:
  Variable final_hidden(Tape& tape, ShardScheduler& scheduler, std::span<const Index> tokens, const Pass& pass,
                        bool skip_unread_rows, bool recompute, InferenceState* state) const;

  Variable extend_hidden(Tape& tape, ShardScheduler& scheduler, InferenceState& state, std::span<const Index> tokens,
                         Index read_count, bool skip_unread_rows, AttentionTrace* trace) const;
  Variable embedded(Tape& tape, std::span<const Index> tokens) const;
  void run_searches(ShardScheduler& scheduler, std::span<const Index> tokens, const Pass& pass) const;

  StepResult run(Tape& tape, const Batch& batch, const StepOptions& options) const;
  const Rotary* rotary() const { return rotary_ ? &*rotary_ : nullptr; }
  StepResult empty_result() const;
  void require_known(std::span<const Index> tokens) const;
  bool agree_on_pass(bool wanted) const;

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
