// A run at a glance, in one file that needs no network.
#pragma once

#include <filesystem>

namespace spantrain {

// Writes report.html into a run's folder, from whichever of metrics.jsonl, recipe.yaml and eval/scores.json are there.
void write_report(const std::filesystem::path& run_folder);

}  // namespace spantrain
