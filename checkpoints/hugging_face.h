// Hugging Face model folders, in and out. No code in a folder is ever run.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "checkpoints/stored_model.h"

namespace spantrain {

// Our one file in an export: a JSON object that tells `eval` how the model's prompts were made.
inline constexpr const char* kExportNotes = "spantrain.json";

// Everything but the weights, which need not be there.
StoredModel read_hugging_face_config(const std::filesystem::path& folder);
StoredModel read_hugging_face(const std::filesystem::path& folder);

struct HuggingFaceOptions {
  std::optional<DType> dtype;  // without it, each tensor keeps the type that it came with
  std::string notes = "{}\n";  // the text of kExportNotes
};

// The same model gives the same bytes. A dense model's search queries are left out. Replaces an earlier export,
// and refuses to overwrite any other model.
void write_hugging_face(const std::filesystem::path& folder, const StoredModel& model,
                        const HuggingFaceOptions& options = {});

}  // namespace spantrain
