// A file without a name in $TMPDIR, which is gone once nothing has it open.
#pragma once

#include <filesystem>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline data {

class TemporaryFile {
 public:
  // `purpose` is for messages, as in "the rows of a.csv".
  explicit TemporaryFile(std::string purpose);
  ~TemporaryFile();
  TemporaryFile(const TemporaryFile&) = delete;
  TemporaryFile& operator=(const TemporaryFile&) = delete;

  void append(std::string_view bytes);
  Index size() const { return size_; }
  // Writes out what is pending, and gives a path by which this process can open the file.
  std::filesystem::path finish();

 private:
  [[noreturn]] void fail() const;

  std::string purpose_;
  std::string folder_;
  std::string pending_;
  int descriptor_ = -1;
  Index size_ = 0;
};

}  // namespace spantrain::inline data
