// The files that a recipe means by a path: one file, a folder of them, or a glob.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace spantrain::inline data {

// A path with *, ? or [ that is not itself the name of a file.
bool is_glob(const std::filesystem::path& path);
// In the order of their names. They may be folders, unless the pattern has **.
std::vector<std::filesystem::path> glob_matches(const std::filesystem::path& pattern);

// The lower-case extension, ignoring a final .gz or .zst: ".jsonl" for A.JSONL.gz.
std::string format_extension(const std::filesystem::path& file);
bool is_document_extension(const std::string& extension);
bool is_table_extension(const std::string& extension);

struct DataFiles {
  std::vector<std::filesystem::path> files;     // at least one, in the order of their paths
  std::vector<std::filesystem::path> left_out;  // a folder's other files, but for hidden ones
};

// A folder gives its documents and tables, from subfolders too. Beside tables, a data set's README and its other
// descriptions are left out.
DataFiles list_data_files(const std::filesystem::path& path);

}  // namespace spantrain::inline data
