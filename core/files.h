// Files that appear whole or not at all, and files that are read in place.
#pragma once

#include <filesystem>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

namespace spantrain::inline core {

// Written to a temporary path; commit() syncs it and renames it to `path`, making missing folders. Without commit(),
// nothing is left and an earlier file is untouched. A device or a pipe is written directly.
class AtomicFile {
 public:
  explicit AtomicFile(const std::filesystem::path& path);
  ~AtomicFile();
  AtomicFile(const AtomicFile&) = delete;
  AtomicFile& operator=(const AtomicFile&) = delete;

  // Appends, without buffering.
  void write(std::string_view bytes);
  // Where the bytes are until commit(), for a library that opens files by name.
  const std::filesystem::path& temporary_path() const { return temporary_path_; }
  void commit();

 private:
  std::filesystem::path path_;
  std::filesystem::path temporary_path_;
  int descriptor_ = -1;
};

void write_file(const std::filesystem::path& path, std::string_view bytes);

// An existing file that grows at its end. A write that fails, as on a full disk, leaves it as it was.
class GrowingFile {
 public:
  explicit GrowingFile(std::filesystem::path path);
  ~GrowingFile();
  GrowingFile(const GrowingFile&) = delete;
  GrowingFile& operator=(const GrowingFile&) = delete;

  // Without buffering. `bytes` take the place of `ending`, which the file must end with and which is no longer.
  void append(std::string_view bytes, std::string_view ending = {});
  void sync() const;

 private:
  std::filesystem::path path_;
  int descriptor_;
};

// Whether this is the name of a temporary file or folder, such as a killed process leaves behind.
bool is_partial(const std::filesystem::path& path);
// Removes those in `folder`, but for a folder that write_folder() is known to be filling.
void remove_partials(const std::filesystem::path& folder);

// The files that one kind of output may consist of.
struct FolderKind {
  std::string marker;               // always written; it tells an earlier output from a folder of the user's
  std::vector<std::string> others;  // files that may be written
};

// Throws an InputError if `folder` cannot be written, or holds one of the kind's files without its marker.
void check_output_folder(const std::filesystem::path& folder, const FolderKind& kind);

// `fill` writes into an empty temporary folder, whose files then take the place of an earlier output's. Other files in
// `folder` stay. If it throws, nothing has changed; nor if a signal that ends the program comes while `fill` writes.
void write_folder(const std::filesystem::path& folder, const FolderKind& kind,
                  const std::function<void(const std::filesystem::path& temporary)>& fill);

// A whole regular file, read-only. One that cannot be opened is an InputError.
class MappedFile {
 public:
  explicit MappedFile(const std::filesystem::path& path);
  ~MappedFile();
  MappedFile(const MappedFile&) = delete;
  MappedFile& operator=(const MappedFile&) = delete;

  std::string_view bytes() const { return bytes_; }
  // Takes a part of bytes() that has been read out of this process's resident memory. It stays readable.
  void release(std::string_view part) const;

 private:
  std::string_view bytes_;
};

// The bytes of a regular file as they are.
std::string read_bytes(const std::filesystem::path& path);

}  // namespace spantrain::inline core
