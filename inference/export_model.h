// Exports a model, with notes on how its run made prompts.
#pragma once

#include <filesystem>
#include <optional>

#include "checkpoints/stored_model.h"
#include "data/settings.h"

namespace spantrain::inline inference {

struct ExportSettings {
  std::optional<DType> dtype = std::nullopt;
  std::optional<Index> shard_bytes = std::nullopt;
  std::optional<std::filesystem::path> adapter_of = std::nullopt;  // as in HuggingFaceOptions
};

// Writes a Hugging Face folder, with notes that let `eval` build the same prompts as the run did. `data` holds the
// settings of the stage that the model has reached.
void export_model(const std::filesystem::path& folder, const StoredModel& model, const DataSettings& data,
                  const ExportSettings& settings = {});

// The data settings that export_model() noted in `file`. If there is no such file, the defaults without any task.
DataSettings read_export_notes(const std::filesystem::path& file);

}  // namespace spantrain::inline inference
