// LoRA adapters among stored tensors: NAME.lora_A.weight [rank, in] and NAME.lora_B.weight [out, rank].
#pragma once

#include <string_view>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

bool is_adapter(std::string_view name);

// Throws an InputError unless each adapter has its other half and a weight that both fit.
void check_adapters(const StoredModel& model);

// The same function without adapters, and with no weight counted as the base's: a weight W that had an adapter reads as
// W + scale B A, in fp32.
StoredModel merged(StoredModel model);

}  // namespace spantrain::inline checkpoints
