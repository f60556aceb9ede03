// The settings that scores.json records, under the names that recipes give them. A file goes by its name without its
// folder, so that the same evaluation gives the same bytes wherever its inputs lie.
#pragma once

#include <filesystem>

#include "config/node.h"
#include "trainer/eval/evaluation.h"

namespace spantrain::inline eval {

// Each adds keys to the map `settings`.
void record_grid(const EvalGrid& grid, Node& settings);
void record_prompting(const DataSettings& data, Node& settings);
void record_file(const std::string& key, const std::filesystem::path& file, Node& settings);
// The attention, the precision and the device.
void record_model(const Model& model, bool skip_unread_rows, Node& settings);

}  // namespace spantrain::inline eval
