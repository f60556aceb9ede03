// Helpers for the writers in files.h: an output is written under another name, then moved into its place.
#pragma once

#include <cerrno>
#include <cstring>
#include <filesystem>
#include <string_view>
#include <vector>

namespace spantrain::inline core {

inline const char* last_error() { return std::strerror(errno); }
// False if it fails, with the cause in errno.
bool write_all(int descriptor, std::string_view bytes);

// Absolute, with links followed, so that a rename replaces what a link points to and not the link.
std::filesystem::path resolved_output(const std::filesystem::path& path);
// `folder` or its nearest ancestor that exists: a rename from there to `target` stays on one file system.
std::filesystem::path writable_ancestor(std::filesystem::path folder, const std::filesystem::path& target);

// A new name in `folder` for what will become `target`.
std::filesystem::path partial_path(const std::filesystem::path& folder, const std::filesystem::path& target);
// Removes from `folder` what killed processes were writing for `target`.
void remove_partials_of(const std::filesystem::path& folder, const std::filesystem::path& target);

// Makes a rename durable. Some file systems cannot sync a folder, which is no reason to fail.
void sync_folder(const std::filesystem::path& folder);
void move_into_place(const std::filesystem::path& temporary, const std::filesystem::path& path);

// Tells other processes that a folder is in use, where the file system has locks.
class FolderInUse {
 public:
  explicit FolderInUse(const std::filesystem::path& folder);
  ~FolderInUse();
  FolderInUse(const FolderInUse&) = delete;
  FolderInUse& operator=(const FolderInUse&) = delete;

  bool by_another() const { return by_another_; }

 private:
  int descriptor_;
  bool by_another_;
};

// While this object lives, a signal that would end the program makes writes fail instead, so that their temporary files
// are removed. The signal takes effect afterwards.
class DelayedSignals {
 public:
  DelayedSignals();
  ~DelayedSignals();
  DelayedSignals(const DelayedSignals&) = delete;
  DelayedSignals& operator=(const DelayedSignals&) = delete;

  static bool one_came();

 private:
  std::vector<int> numbers_;
};

}  // namespace spantrain::inline core
