// The checkpoints of a run: RUN/checkpoints/step-00000100.h5.
#pragma once

#include <filesystem>
#include <optional>
#include <vector>

#include <set>
#include "checkpoints/checkpoint.h"

namespace spantrain::inline checkpoints {

std::filesystem::path checkpoint_path(const std::filesystem::path& run, Index step);

// The run's checkpoint files in order of step, including damaged ones.
std::vector<std::filesystem::path> list_checkpoints(const std::filesystem::path& run);

// Damaged files are named on standard error and skipped. The result's model.path is its file.
std::optional<Checkpoint> read_newest_checkpoint(const std::filesystem::path& run);

// Call after saving `step`. Of the checkpoints up to that step, keeps the newest `keep` (at least one), so a damaged
// later file never displaces an intact one, and also those of the `spared` steps. Also removes what killed saves left
// behind.
void prune_checkpoints(const std::filesystem::path& run, Index step, Index keep, const std::set<Index>& spared = {});

}  // namespace spantrain::inline checkpoints
