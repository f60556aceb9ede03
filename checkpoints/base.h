// A run that freezes weights of its starting model leaves them out of its checkpoints. They stay in a folder, the base,
// and checkpoints hold the base's path and a checksum of each frozen tensor.
#pragma once

#include <filesystem>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

// For a run with `model.from`, after load_weights(start, model): fills start.extras.base, for stored_from(). Does
// nothing if no weight is frozen. A Hugging Face folder is its own base, and a resumed run keeps the base that it has.
// But a checkpoint may be pruned and another run's folder may change, so frozen weights that lie in either are copied,
// once, into the folder `run`. So are those of a folder with a PEFT adapter, since no file holds the merged weights.
void choose_base(StoredModel& start, Model& model, const std::filesystem::path& run);

// Call before reading the frozen weights of a checkpoint's model. Finds the base and verifies every checksum, or throws
// an InputError that says what to do. `named` is model.from; if that is a folder of weights, the base is looked for
// only there and in the run's own copy. Does nothing for a model without a base.
void attach_base(StoredModel& model, const std::filesystem::path& named = {});

// Whether the folder's weights include every frozen weight of the model, with the same values.
bool holds_base_of(const std::filesystem::path& folder, const StoredModel& model);

// Verifies the checksums of a base that is chosen or attached.
void check_base(const Base& base);

}  // namespace spantrain::inline checkpoints
