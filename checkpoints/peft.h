// LoRA adapters as the PEFT library saves them. One is merged into its base model's weights as they are read.
#pragma once

#include <filesystem>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

inline constexpr const char* kAdapterConfigFile = "adapter_config.json";
inline constexpr const char* kAdapterWeightsFile = "adapter_model.safetensors";

bool holds_peft_adapter(const std::filesystem::path& folder);

// The folder or Hub name of the model that an adapter was trained on. Refuses one that cannot be found.
std::filesystem::path base_of_peft_adapter(const std::filesystem::path& folder);

// Adds the adapter's search projections that the model lacks, as it does if its weights are a dense base's.
void add_search_of_peft_adapter(const std::filesystem::path& folder, StoredModel& model);

// A weight W with an adapter then reads as W + scale B A, and a module that was saved whole replaces the model's own.
// Refuses, by name, the variants of LoRA that compute anything else.
void apply_peft_adapter(const std::filesystem::path& folder, StoredModel& model);

}  // namespace spantrain::inline checkpoints
