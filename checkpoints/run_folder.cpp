#include "checkpoints/run_folder.h"

#include <algorithm>
#include <charconv>
#include <map>

#include "core/files.h"
#include "core/terminal.h"
#include "kernels/collectives/world.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;

constexpr const char* kFolder = "checkpoints";
constexpr std::string_view kPrefix = "step-";

std::vector<fs::path> entries(const fs::path& run) {
  if (!fs::is_directory(run / kFolder)) return {};
  return {fs::directory_iterator(run / kFolder), fs::directory_iterator()};
}

// Lists only files with exactly the names that a run writes. A user's copy, such as step-00000100.best.h5, is ignored.
std::map<Index, fs::path> checkpoints_by_step(const fs::path& run) {
  std::map<Index, fs::path> result;
  for (const fs::path& path : entries(run)) {
    const std::string name = path.filename().string();
    if (!name.starts_with(kPrefix)) continue;
    Index step = 0;
    std::from_chars(name.data() + kPrefix.size(), name.data() + name.size(), step);
    if (path == checkpoint_path(run, step) && fs::is_regular_file(path)) result[step] = path;
  }
  return result;
}

}  // namespace

fs::path checkpoint_path(const fs::path& run, Index step) {
  return run / kFolder / fmt::format("{}{:08}.h5", kPrefix, step);
}

std::vector<fs::path> list_checkpoints(const fs::path& run) {
  std::vector<fs::path> paths;
  for (const auto& [step, path] : checkpoints_by_step(run)) paths.push_back(path);
  return paths;
}

std::optional<Checkpoint> read_newest_checkpoint(const fs::path& run) {
  for (std::vector<fs::path> paths = list_checkpoints(run); !paths.empty(); paths.pop_back()) {
    try {
      return read_checkpoint(paths.back());
    } catch (const DamagedCheckpoint& damage) {
      if (world().rank == 0) log_line(fmt::format("warning: {}; skipping it", damage.what()));
    }
  }
  return std::nullopt;
}

void prune_checkpoints(const fs::path& run, Index step, Index keep, const std::set<Index>& spared) {
  std::map<Index, fs::path> files = checkpoints_by_step(run);
  files.erase(files.upper_bound(step), files.end());
  std::error_code ignored;  // A failed removal only wastes space.
  for (; std::ssize(files) > std::max<Index>(keep, 1); files.erase(files.begin())) {
    if (!spared.contains(files.begin()->first)) fs::remove(files.begin()->second, ignored);
  }
  remove_partials(run / kFolder);
}

}  // namespace spantrain::inline checkpoints
