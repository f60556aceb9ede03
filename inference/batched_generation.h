// Continues several prompts at once. Each is prefilled alone, and then all decode together, so that a pass reads the
// weights once for all of them.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "inference/generation.h"

namespace spantrain::inline inference {

struct GenerationRequest {
  std::span<const Index> prompt;
  GenerationOptions options;
};

// How many sequences of up to `length` tokens to continue at once, if their states may take `bytes`. It is at least 1.
Index decoding_batch_size(const Model& model, Index length, Index bytes);

// generate() for each request. On the CPU, a batch of up to decoding_batch_size() gives exactly what generate() gives.
// Returns nothing if a should_stop() interrupted it.
std::optional<std::vector<std::vector<Index>>> generate_batch(const Model& model,
                                                              std::span<const GenerationRequest> requests);

}  // namespace spantrain::inline inference
