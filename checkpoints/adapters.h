// LoRA adapters among stored tensors: NAME.lora_A.weight [rank, in] and NAME.lora_B.weight [out, rank].
#pragma once

#include <string_view>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

bool is_adapter(std::string_view name);

// Throws an InputError unless each adapter has its other half and a weight that both fit.
void check_adapters(const StoredModel& model);

// Merges the adapters into the weights, like PEFT's merge_and_unload(). In the result no weight belongs to the base,
// and a weight W that had an adapter reads as W + scale B A, in fp32.
StoredModel merged(StoredModel model);

}  // namespace spantrain::inline checkpoints
