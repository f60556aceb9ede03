// Import and export of Hugging Face model folders. No code in a folder is ever run.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

// Our one file in an export: a JSON object that tells `eval` how the model's prompts were made.
inline constexpr const char* kExportNotes = "spantrain.json";

// Reads everything but the weights, which need not be there.
StoredModel read_hugging_face_config(const std::filesystem::path& folder);
// A PEFT adapter is merged into the weights beside it, or else into those of the base model that it names.
StoredModel read_hugging_face(const std::filesystem::path& folder);

// Whether the folder has model.safetensors or an index of shards.
bool holds_weights(const std::filesystem::path& folder);
// Reads the folder's tensors, under the names that the config's family publishes.
std::vector<StoredTensor> read_hugging_face_weights(const std::filesystem::path& folder,
                                                    const ModelConfig& config = {});

struct HuggingFaceOptions {
  std::optional<DType> dtype = std::nullopt;        // without it, each tensor keeps the type that it came with
  Index shard_bytes = 5'000'000'000;                // a larger tensor gets a shard to itself
  std::string notes = "{}";                         // the object in kExportNotes
  std::optional<Index> end_of_turn = std::nullopt;  // a token that ends an answer, beside the model's end tokens
  // With this, the export has a PEFT adapter in place of the weights. It is as_peft_adapter()'s `origin`.
  std::optional<std::filesystem::path> adapter_of = std::nullopt;
};

// The same model gives the same bytes. Adapters are merged, and a dense model's search projections are left out.
// Replaces an earlier export, and refuses to overwrite any other model, or the model's own base.
void write_hugging_face(const std::filesystem::path& folder, const StoredModel& model,
                        const HuggingFaceOptions& options = {});

}  // namespace spantrain::inline checkpoints
