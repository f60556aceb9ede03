#include "core/files.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <random>

#include "core/error.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kPartialPrefix = ".partial-";

const char* last_error() { return std::strerror(errno); }

// Absolute, with links followed, so that a rename replaces what a link points to and not the link.
fs::path resolved(const fs::path& path) {
  require(!path.empty(), "the output path is empty");
  std::error_code error;
  const fs::path result = fs::weakly_canonical(fs::absolute(path), error);
  require(!error, "cannot write {}: {}", path.string(), error.message());
  return result.has_filename() ? result : result.parent_path();
}

// `folder` or its nearest ancestor that exists: a rename from there to `target` stays on one file system.
fs::path writable_ancestor(fs::path folder, const fs::path& target) {
  while (!fs::exists(folder)) folder = folder.parent_path();
  require(fs::is_directory(folder), "cannot write {}: {} is a file, not a folder", target.string(), folder.string());
  const bool writable = access(folder.c_str(), W_OK | X_OK) == 0;
  require(writable, "cannot write {}: {}", target.string(), last_error());
  return folder;
}

fs::path partial_path(const fs::path& folder) {
  std::random_device entropy;
  return folder / fmt::format("{}{:08x}{:08x}", kPartialPrefix, entropy(), entropy());
}

// Makes a rename last. Some file systems cannot sync a folder, which is no reason to fail.
void sync_folder(const fs::path& folder) {
  const int descriptor = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (descriptor < 0) return;
  fsync(descriptor);
  close(descriptor);
}

void move_into_place(const fs::path& aside, const fs::path& path) {
  std::error_code error;
  fs::create_directories(path.parent_path(), error);
  if (!error) fs::rename(aside, path, error);
  ensure(!error, "cannot write {}: {}", path.string(), error.message());
  sync_folder(path.parent_path());
}

// The marker goes first, so that a folder caught half-way is still known as ours and can be written again.
void replace_files(const fs::path& aside, const fs::path& folder, const FolderKind& kind) {
  move_into_place(aside / kind.marker, folder / kind.marker);
  for (const std::string& name : kind.others) fs::remove(folder / name);
  for (const std::string& name : kind.others) {
    if (fs::exists(aside / name)) move_into_place(aside / name, folder / name);
  }
  fs::remove_all(aside);
}

}  // namespace

AtomicFile::AtomicFile(const fs::path& path) : path_(path), aside_(path) {
  std::error_code unknown;
  const fs::file_status status = fs::status(path, unknown);
  require(!fs::is_directory(status), "cannot write {}: it is a folder; name a file", path.string());
  const bool direct = fs::is_other(status);
  if (!direct) {
    path_ = resolved(path);
    aside_ = partial_path(writable_ancestor(path_.parent_path(), path));
  }
  descriptor_ = open(aside_.c_str(), O_WRONLY | O_CLOEXEC | (direct ? 0 : O_CREAT | O_EXCL), 0666);
  ensure(descriptor_ >= 0, "cannot write {}: {}", path.string(), last_error());
}

AtomicFile::~AtomicFile() {
  close(descriptor_);
  if (aside_ != path_) unlink(aside_.c_str());
}

void AtomicFile::write(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t written = ::write(descriptor_, bytes.data(), bytes.size());
    if (written < 0 && errno == EINTR) continue;
    ensure(written >= 0, "cannot write {}: {}", path_.string(), last_error());
    bytes.remove_prefix(written);
  }
}

void AtomicFile::commit() {
  if (aside_ == path_) return;
  if (fsync(descriptor_) != 0) throw Error("cannot write {}: {}", path_.string(), last_error());
  move_into_place(aside_, path_);
  aside_ = path_;
}

void write_file(const fs::path& path, std::string_view bytes) {
  AtomicFile file(path);
  file.write(bytes);
  file.commit();
}

bool is_partial(const fs::path& path) { return path.filename().string().starts_with(kPartialPrefix); }

void check_output_folder(const fs::path& folder, const FolderKind& kind) {
  writable_ancestor(resolved(folder), folder);
  if (fs::exists(folder / kind.marker)) return;
  for (const std::string& name : kind.others) {
    require(!fs::exists(folder / name),
            "{} already holds a {} that is not from an earlier output of this kind; name another folder",
            folder.string(), name);
  }
}

void write_folder(const fs::path& folder, const FolderKind& kind, const std::function<void(const fs::path&)>& fill) {
  check_output_folder(folder, kind);
  const fs::path target = resolved(folder);
  const fs::path aside = partial_path(writable_ancestor(target, folder));
  if (mkdir(aside.c_str(), 0777) != 0) throw Error("cannot write {}: {}", folder.string(), last_error());
  try {
    fill(aside);
    if (fs::exists(target)) {
      replace_files(aside, target, kind);
    } else {
      move_into_place(aside, target);
    }
  } catch (...) {
    std::error_code ignored;
    fs::remove_all(aside, ignored);
    throw;
  }
}

MappedFile::MappedFile(const fs::path& path) {
  std::error_code error;
  const fs::file_status status = fs::status(path, error);
  require(!error, "cannot read {}: {}", path.string(), error.message());
  require(fs::is_regular_file(status), "cannot read {}: it is not a regular file", path.string());
  const std::size_t size = fs::file_size(path);
  if (size == 0) return;

  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) throw InputError("cannot read {}: {}", path.string(), last_error());
  void* data = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, descriptor, 0);
  const char* cause = last_error();
  close(descriptor);
  ensure(data != MAP_FAILED, "cannot map {}: {}", path.string(), cause);
  bytes_ = {static_cast<const char*>(data), size};
}

MappedFile::~MappedFile() {
  if (!bytes_.empty()) munmap(const_cast<char*>(bytes_.data()), bytes_.size());
}

void MappedFile::release(std::string_view part) const {
  const std::size_t into_page = (part.data() - bytes_.data()) % sysconf(_SC_PAGESIZE);
  madvise(const_cast<char*>(part.data() - into_page), part.size() + into_page, MADV_DONTNEED);
}

std::string read_bytes(const fs::path& path) { return std::string(MappedFile(path).bytes()); }

}  // namespace spantrain
