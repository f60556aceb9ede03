// The safetensors format: a JSON header, then the tensors' bytes.
#pragma once

#include <filesystem>
#include <map>
#include <string>
#include <vector>

#include "checkpoints/stored_tensor.h"

namespace spantrain::inline checkpoints {

inline constexpr const char* kWeightsFile = "model.safetensors";
inline constexpr const char* kShardIndex = "model.safetensors.index.json";

// Maps the file and checks its header. Tensors are fp32, bf16 or fp16, at any alignment; they come sorted by name.
std::vector<StoredTensor> read_safetensors(const std::filesystem::path& path);

// The tensors of every shard that a kShardIndex names.
std::vector<StoredTensor> read_sharded_safetensors(const std::filesystem::path& index);

// Rounds each tensor to its dtype. Atomic; the bytes do not depend on the tensors' order.
void write_safetensors(const std::filesystem::path& path, std::vector<StoredTensor> tensors);

// By file name: kWeightsFile alone, or model-00001-of-00002.safetensors and so on.
using Shards = std::map<std::string, std::vector<StoredTensor>>;

// A shard holds at most `shard_bytes` of tensors, or else a single one.
Shards split_into_shards(std::vector<StoredTensor> tensors, Index shard_bytes);
std::string format_shard_index(const Shards& shards);

}  // namespace spantrain::inline checkpoints
