// The rows of a file, a folder or a glob as lines of JSON, whatever format they come in.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "core/line_file.h"

namespace spantrain::inline data {

// One plain JSONL file is read where it lies. Anything else is converted once, into a temporary file. Any number of
// threads may use one.
class RowSource {
 public:
  // A file's rows, as a run of the lines.
  struct Part {
    enum class Kind : std::uint8_t { json_lines, table, document };

    std::string file;
    Index first_line = 1;
    Kind kind = Kind::json_lines;
  };

  // Up to `most_held_bytes` are held in memory.
  explicit RowSource(const std::filesystem::path& path, Index most_held_bytes = LineFile::kSmallFile);

  const LineFile& lines() const { return *lines_; }
  const std::string& name() const { return lines_->name(); }
  const Part& part_of(Index line) const;
  // Where the user finds that line's row: "a.jsonl:3", "a.csv, row 3" or "a.txt".
  std::string where(Index line) const;
  // Says which files were read and left out, if that is not plain from name(). Else it is empty.
  const std::string& listing() const { return listing_; }

 private:
  std::vector<Part> parts_;
  std::string listing_;
  std::optional<LineFile> lines_;  // always there once it is constructed
};

}  // namespace spantrain::inline data
