// The subset of HDF5 that checkpoints need: fp32 arrays, texts, and whole numbers as attributes. Names are paths from
// the root, such as "weights/lm_head.weight". Files are never locked, since cluster file systems may not allow it.
#pragma once

#include <cstdint>
#include <filesystem>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain::inline checkpoints {

// Owns one of the library's identifiers.
class Hdf5Handle {
 public:
  // Throws the library's last error if `id` is that of a failed call.
  explicit Hdf5Handle(std::int64_t id);
  ~Hdf5Handle();
  Hdf5Handle(const Hdf5Handle&) = delete;
  Hdf5Handle& operator=(const Hdf5Handle&) = delete;

  operator std::int64_t() const { return id_; }
  // Unlike the destructor, reports a failure: closing is when buffered bytes are written.
  void close();

 private:
  std::int64_t id_;
};

class Hdf5Writer {
 public:
  // HDF5 leaves the file's first `reserved_bytes` alone. The same calls give the same bytes.
  Hdf5Writer(const std::filesystem::path& path, std::size_t reserved_bytes);

  void write_floats(const std::string& name, std::span<const Index> shape, std::span<const float> values);
  void write_text(const std::string& name, std::string_view text);
  void write_attribute(const std::string& owner, const char* name, Index value);
  void write_attribute(const std::string& owner, const char* name, std::string_view text);
  void close() { file_.close(); }

 private:
  Hdf5Handle file_;
};

// Reads untrusted files. Refuses a file with links, filters or external data, or one that declares more data than its
// size allows.
class Hdf5Reader {
 public:
  explicit Hdf5Reader(const std::filesystem::path& path);

  // The datasets in a group and its subgroups, sorted, without the group's name.
  std::vector<std::string> list(const std::string& group) const;
  std::vector<Index> shape(const std::string& name) const;
  std::vector<float> read_floats(const std::string& name) const;
  std::string read_text(const std::string& name) const;  // empty if it is not there
  Index number_attribute(const std::string& owner, const char* name) const;
  std::string text_attribute(const std::string& owner, const char* name) const;

 private:
  Hdf5Handle file_;
  std::set<std::string> names_;
};

}  // namespace spantrain::inline checkpoints
