// A LoRA run's own weights, as the PEFT library stores an adapter. peft.h has the other direction.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

struct PeftAdapter {
  std::string config;                 // the text of adapter_config.json
  std::vector<StoredTensor> tensors;  // those of adapter_model.safetensors
  std::filesystem::path base;         // the folder of the model that it belongs to
};

// The LoRA matrices, and as `modules_to_save` the search projections and every other module that differs from the
// base's. `model` must have its base attached. `origin` is the run's model.from, or another folder with those weights.
// Throws an InputError, which offers the merged export, for whatever PEFT could not load.
PeftAdapter as_peft_adapter(const StoredModel& model, const std::filesystem::path& origin, std::optional<DType> dtype);

}  // namespace spantrain::inline checkpoints
