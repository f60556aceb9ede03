// The safetensors format: a JSON header, then the tensors' bytes.
#pragma once

#include <filesystem>
#include <vector>

#include "checkpoints/stored_tensor.h"

namespace spantrain {

// Maps the file and checks its header. Tensors are fp32, bf16 or fp16, at any alignment; they come sorted by name.
std::vector<StoredTensor> read_safetensors(const std::filesystem::path& path);

// The tensors of every shard that a model.safetensors.index.json names.
std::vector<StoredTensor> read_sharded_safetensors(const std::filesystem::path& index);

// Rounds each tensor to its dtype. Atomic; the bytes do not depend on the tensors' order.
void write_safetensors(const std::filesystem::path& path, std::vector<StoredTensor> tensors);

}  // namespace spantrain
