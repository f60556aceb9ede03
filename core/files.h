// Atomic writing of files and folders, appending, and memory-mapped reading.
#pragma once

#include <filesystem>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

namespace spantrain::inline core {

// A file that is written to a temporary path; commit() syncs it and renames it to `path`, making missing folders.
// Without commit(), nothing is left and an earlier file is untouched. A device or a pipe is written directly.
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

// Appends to an existing file. A write that fails, as on a full disk, leaves the file unchanged.
class GrowingFile {
 public:
  explicit GrowingFile(std::filesystem::path path);
  ~GrowingFile();
  GrowingFile(const GrowingFile&) = delete;
  GrowingFile& operator=(const GrowingFile&) = delete;

  // Appends without buffering. `bytes` overwrite `ending`, which must be the file's last bytes and no longer than
  // `bytes`.
  void append(std::string_view bytes, std::string_view ending = {});
  void sync() const;

 private:
  std::filesystem::path path_;
  int descriptor_;
};

// Whether this is the name of a temporary file or folder, such as a killed process leaves behind.
bool is_partial(const std::filesystem::path& path);
// Removes the temporary files and folders in `folder`, except a folder that write_folder() is known to be filling.
void remove_partials(const std::filesystem::path& folder);

// The files that one kind of output may consist of.
struct FolderKind {
  std::string marker;               // always written; it tells an earlier output from a folder of the user's
  std::vector<std::string> others;  // files that may be written
};

// Throws an InputError if `folder` cannot be written, or holds one of the kind's files without its marker.
void check_output_folder(const std::filesystem::path& folder, const FolderKind& kind);

// `fill` writes into an empty temporary folder, whose files then take the place of an earlier output's. Other files in
// `folder` stay. `folder` is unchanged if this throws, or if a signal ends the program while `fill` writes.
void write_folder(const std::filesystem::path& folder, const FolderKind& kind,
                  const std::function<void(const std::filesystem::path& temporary)>& fill);

// A read-only memory mapping of a regular file. Throws an InputError if the file cannot be opened.
class MappedFile {
 public:
  explicit MappedFile(const std::filesystem::path& path);
  ~MappedFile();
  MappedFile(const MappedFile&) = delete;
  MappedFile& operator=(const MappedFile&) = delete;

  std::string_view bytes() const { return bytes_; }
  // Drops `part`, a piece of bytes(), from this process's resident memory. It stays readable.
  void release(std::string_view part) const;

 private:
  std::string_view bytes_;
};

// The bytes of a regular file as they are.
std::string read_bytes(const std::filesystem::path& path);

}  // namespace spantrain::inline core
