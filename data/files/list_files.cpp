#include "data/files/list_files.h"

#include <fnmatch.h>
#include <glob.h>

#include <algorithm>
#include <memory>
#include <set>

#include "core/text.h"

namespace spantrain::inline data {
namespace {

namespace fs = std::filesystem;

std::vector<fs::path> visible_files(const fs::path& folder) {
  std::vector<fs::path> files;
  try {
    for (auto entry = fs::recursive_directory_iterator(folder); entry != fs::end(entry); ++entry) {
      if (entry->path().filename().string().starts_with('.')) {
        entry.disable_recursion_pending();
      } else if (entry->is_regular_file() || entry->is_symlink()) {
        files.push_back(entry->path());
      }
    }
  } catch (const fs::filesystem_error& error) {
    throw InputError("cannot read the folder {}: {}", folder.string(), error.code().message());
  }
  std::ranges::sort(files);
  return files;
}

bool describes_data_set(const fs::path& file) {
  static const std::set<std::string> stems = {"readme",        "license",      "dataset_info",
                                              "dataset_infos", "dataset_dict", "state"};
  return stems.contains(to_lower(file.stem().string()));
}

void add_folder(const fs::path& folder, DataFiles& found) {
  const std::vector<fs::path> files = visible_files(folder);
  const bool has_tables =
      std::ranges::any_of(files, [](const fs::path& file) { return is_table_extension(format_extension(file)); });
  for (const fs::path& file : files) {
    const std::string extension = format_extension(file);
    const bool is_data = is_table_extension(extension) || is_document_extension(extension);
    (is_data && !(has_tables && describes_data_set(file)) ? found.files : found.left_out).push_back(file);
  }
}

std::vector<fs::path> shell_matches(const fs::path& pattern) {
  glob_t found{};
  const std::unique_ptr<glob_t, void (*)(glob_t*)> closer(&found, &globfree);
  if (glob(pattern.c_str(), GLOB_NOSORT, nullptr, &found) != 0) return {};
  return {found.gl_pathv, found.gl_pathv + found.gl_pathc};
}

// Whether `pattern` matches the file's path from some folder on.
bool ends_as(const fs::path& file, const std::string& pattern) {
  fs::path end;
  for (auto part = file.end(); part != file.begin();) {
    --part;
    end = end.empty() ? *part : *part / end;
    if (fnmatch(pattern.c_str(), end.c_str(), FNM_PATHNAME) == 0) return true;
  }
  return false;
}

// `stars` is where the pattern has **, which stands for any number of folders.
std::vector<fs::path> matches_at_any_depth(const std::string& pattern, std::size_t stars) {
  require((stars == 0 || pattern[stars - 1] == '/') && pattern.find("**", stars + 2) == std::string::npos,
          "{}: a glob may hold ** once, at the start of a name, as in data/**/*.jsonl", pattern);
  const std::string rest = pattern.substr(stars + 2);
  const std::string end = rest.starts_with('/') ? rest.substr(1) : "*" + rest;
  std::vector<fs::path> matches;
  for (const fs::path& folder : shell_matches(stars == 0 ? "./" : pattern.substr(0, stars))) {
    std::error_code absent;
    if (!fs::is_directory(folder, absent)) continue;
    for (const fs::path& file : visible_files(folder)) {
      if (ends_as(file.lexically_relative(folder), end)) matches.push_back(file);
    }
  }
  return matches;
}

}  // namespace

bool is_glob(const fs::path& path) {
  std::error_code absent;
  return path.string().find_first_of("*?[") != std::string::npos && !fs::exists(path, absent);
}

std::vector<fs::path> glob_matches(const fs::path& pattern) {
  const std::size_t stars = pattern.string().find("**");
  std::vector<fs::path> matches =
      stars == std::string::npos ? shell_matches(pattern) : matches_at_any_depth(pattern, stars);
  std::ranges::sort(matches);
  return matches;
}

std::string format_extension(const fs::path& file) {
  const std::string last = to_lower(file.extension().string());
  return last == ".gz" || last == ".zst" || last == ".zstd" ? to_lower(file.stem().extension().string()) : last;
}

bool is_document_extension(const std::string& extension) {
  static const std::set<std::string> known = {".txt", ".text", ".md", ".markdown", ".rst"};
  return known.contains(extension);
}

bool is_table_extension(const std::string& extension) {
  static const std::set<std::string> known = {".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet"};
  return known.contains(extension);
}

DataFiles list_data_files(const fs::path& path) {
  DataFiles found;
  std::error_code absent;
  for (const fs::path& match : is_glob(path) ? glob_matches(path) : std::vector{path}) {
    if (fs::is_directory(match, absent)) {
      add_folder(match, found);
    } else {
      found.files.push_back(match);
    }
  }
  require(!found.files.empty(), "{} gives no file of data: expected .jsonl, .json, .csv, .tsv, .parquet, .txt or .md",
          path.string());
  return found;
}

}  // namespace spantrain::inline data
