// Several runs side by side in one HTML file: their results, the settings that differ, and their curves.
#pragma once

#include <filesystem>
#include <span>

namespace spantrain::inline report {

// Each folder holds a run, finished or not, or the output of `eval`. Throws an InputError for any other folder, and if
// `page` is a file that is not an earlier comparison.
void write_comparison(std::span<const std::filesystem::path> folders, const std::filesystem::path& page);

}  // namespace spantrain::inline report
