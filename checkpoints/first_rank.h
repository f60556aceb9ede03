// Writing a model that is spread over ranks. Rank 0 writes, and holds one whole tensor at a time.
#pragma once

#include <functional>

#include "checkpoints/checkpoint.h"

namespace spantrain::inline checkpoints {

// Collective: every rank passes its own Checkpoint of the same training state. `write` runs on rank 0, where it may
// read any tensor, in any order and more than once, while the other ranks send their shards. If `write` throws, every
// rank throws that error.
void on_first_rank(Checkpoint checkpoint, const std::function<void(const Checkpoint&)>& write);
void on_first_rank(StoredModel model, const std::function<void(const StoredModel&)>& write);

}  // namespace spantrain::inline checkpoints
