// A file or a pipe that is open for reading. Failures are InputErrors that name it.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "core/index.h"

namespace spantrain::inline core {

class InputFile {
 public:
  explicit InputFile(const std::filesystem::path& path);
  ~InputFile();
  InputFile(const InputFile&) = delete;
  InputFile& operator=(const InputFile&) = delete;

  // The size in bytes; nullopt for a pipe or a device.
  std::optional<Index> size() const { return size_; }
  // The next bytes: fewer than `count` only at the end.
  std::string read(Index count);
  // For a file that has a size. Any number of threads may call it.
  std::string read_at(Index offset, Index count) const;
  // Copies a pipe into an unnamed temporary file, so that size() and read_at() work. `start` is what has already been
  // read from it.
  void spool(std::string start);

 private:
  [[noreturn]] void fail() const;

  std::string name_;
  int descriptor_;
  std::optional<Index> size_;
};

// The bytes of a file or a pipe. A file of more than `most_bytes` is refused unread.
std::string read_at_most(const std::filesystem::path& path, Index most_bytes);

}  // namespace spantrain::inline core
