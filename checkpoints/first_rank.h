// Writing a model that is spread over ranks. Rank 0 writes, and holds one whole tensor at a time.
#pragma once

#include <functional>

#include "checkpoints/checkpoint.h"

namespace spantrain::inline checkpoints {

// Collective: every rank brings its own view of the same state. `write` runs on rank 0, where it may read any tensor,
// in any order and more than once, while the other ranks hand over their shards. What it throws, every rank throws.
void on_first_rank(Checkpoint checkpoint, const std::function<void(const Checkpoint&)>& write);
void on_first_rank(StoredModel model, const std::function<void(const StoredModel&)>& write);

}  // namespace spantrain::inline checkpoints
