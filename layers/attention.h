// The attention (`*`) layer: grouped-query attention, dense or Superlinear. Its inference state is the KV cache (keys
// already rotated, in the device's cache_type()), followed by the state of its search.
#pragma once

#include <optional>

#include "layers/linear.h"
#include "layers/mixer.h"
#include "layers/search.h"

namespace spantrain::inline layers {

class Attention final : public Mixer {
 public:
  Attention(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group);

  bool mixes_tokens() const override { return true; }
  MixerState start_sequence(Index capacity, Device device) const override;
  void set_attention(const AttentionSettings& settings, std::uint64_t seed) override;
  bool runs_shared_search() const override { return search_->runs_shared(); }
  void run_shared_search(Tape& tape, const Variable& x, const Pass& pass, MixerState* state) const override;
  Variable forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const override;

 private:
  ops::QueryLayout layout_of(const Pass& pass, OutputRows rows, Device device) const;
  // The projected queries and keys, before any rotation. The queries carry the part of the scores' scale that the
  // kernels do not apply.
  Variable queries(Tape& tape, const Variable& x) const;
  Variable keys(Tape& tape, const Variable& x) const;
  // The queries under Positions::shifted, given the unrotated `q` and `in_place`, which is `q` rotated to its own
  // position.
  ops::AttentionQueries shifted(Tape& tape, const Variable& q, const Variable& in_place, const ops::Routing& routing,
                                const ops::QueryLayout& layout, const Rotary& rotary) const;

  AttentionConfig config_;
  bool rotary_;
  float epsilon_;
  DType precision_;
  Linear q_proj_;
  Linear k_proj_;
  Linear v_proj_;
  Linear o_proj_;
  const Parameter* q_norm_ = nullptr;
  const Parameter* k_norm_ = nullptr;
  std::optional<Search> search_;  // always set; constructed last, so that its parameters come last
};

}  // namespace spantrain::inline layers
