// The `*` layer: grouped-query attention, dense or Superlinear. Its state is the keys, already rotated, and the values
// so far, in the device's cache_type().
#pragma once

#include <string>
#include <vector>

#include "layers/linear.h"
#include "layers/mixer.h"

namespace spantrain {

// Within a mixer: search_proj for level 1, then search_proj_2, search_proj_3 and so on.
std::string search_query_name(Index level);

class Attention final : public Mixer {
 public:
  Attention(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group);

  bool mixes_tokens() const override { return true; }
  MixerState start_sequence(Index capacity, Device device) const override;
  void set_attention(const AttentionSettings& settings, std::uint64_t seed) override;
  Variable forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const override;

 private:
  bool superlinear() const { return config_.settings.kind == AttentionKind::superlinear; }
  ops::QueryLayout layout_of(const Pass& pass, OutputRows rows, Device device) const;
  // Before any rotation. The queries carry the part of the scores' scale that the kernels do not apply.
  Variable queries(Tape& tape, const Variable& x) const;
  Variable keys(Tape& tape, const Variable& x) const;
  // x has the pass's `rows`. Each turns by its own position, if this layer is rotary.
  Variable rotated(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows) const;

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
  // One a level. They have their places in the flat buffers from the start, so that coming into use moves nothing.
  std::vector<Linear> search_projs_;
};

}  // namespace spantrain
