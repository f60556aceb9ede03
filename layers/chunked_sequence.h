// What a long sequence keeps between the passes over its chunks.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "layers/batch.h"
#include "layers/state_offload.h"

namespace spantrain::inline layers {

class ChunkedSequence {
 public:
  // `training` says whether backward passes will follow.
  ChunkedSequence(std::vector<Segments> chunks, const ModelConfig& config, Device device, const StepOptions& options,
                  bool training);
  ChunkedSequence(const ChunkedSequence&) = delete;
  ChunkedSequence& operator=(const ChunkedSequence&) = delete;

  // The chunk of the next pass.
  void go_to(Index number) { chunk_.number = number; }
  const SequenceChunk& chunk() const { return chunk_; }
  std::span<MixerState> states() { return states_; }
  // Null without a balance loss.
  BalanceCounts* balance_counts() { return balance_ ? &*balance_ : nullptr; }
  // Null while the states stay on the device.
  StateOffload* offload() { return offload_ ? &*offload_ : nullptr; }

  // These two are collective within the group.

  // Call it between a chunk's forward pass and its backward pass.
  void start_backward();
  // Whether the backward passes of the later chunks have left the current one any gradient. One whose square is below
  // the smallest float counts as none.
  bool has_gradient() const;

 private:
  std::vector<Segments> chunks_;
  SequenceChunk chunk_;
  Device device_;
  std::vector<MixerState> states_;
  std::optional<BalanceCounts> balance_;
  std::optional<StateOffload> offload_;
};

}  // namespace spantrain::inline layers
