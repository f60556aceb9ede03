// Reads a text file of any size line by line. A line can be read again from its LinePlace, so callers need not keep its
// text.
#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <string>

#include "core/encoding.h"

namespace spantrain::inline core {

class InputFile;

struct LinePlace {
  Index number = 0;  // from 1
  Index offset = 0;
  std::uint32_t size = 0;  // in the file, without the line end
  std::uint32_t hash = 0;
};

// Accepts the same encodings and line ends as read_text(), and pipes too. Any number of threads may use one.
class LineFile {
 public:
  static constexpr Index kLongestLine = Index{256} << 20;
  static constexpr Index kSmallFile = Index{16} << 20;

  // A file of up to `most_held_bytes` is read into memory. A larger one stays open, so it may be moved or deleted.
  // Messages call it `name`, if that is given.
  explicit LineFile(const std::filesystem::path& path, Index most_held_bytes = kSmallFile,
                    const std::string& name = {});

  const std::string& name() const { return name_; }
  Index held_bytes() const { return std::ssize(held_); }

  // Each line as UTF-8, without its end.
  void for_each_line(const std::function<void(std::string_view text, const LinePlace& place)>& visit) const;
  // Reads a line again. Throws an Error if it has changed since it was first read.
  std::string line(const LinePlace& place) const;

 private:
  std::string bytes_at(Index offset, Index count) const;
  std::size_t find_line_end(std::string_view bytes, std::size_t from) const;

  std::string name_;
  std::shared_ptr<InputFile> file_;  // null if the bytes are held
  std::string held_;
  Index size_ = 0;
  Encoding encoding_;
};

}  // namespace spantrain::inline core
