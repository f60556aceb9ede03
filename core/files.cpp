#include "core/files.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>

#include "core/error.h"
#include "core/temporary_path.h"

namespace spantrain::inline core {
namespace {

namespace fs = std::filesystem;

bool write_at(int descriptor, std::string_view bytes, off_t place) {
  return lseek(descriptor, place, SEEK_SET) == place && write_all(descriptor, bytes);
}

}  // namespace

AtomicFile::AtomicFile(const fs::path& path) : path_(path), temporary_path_(path) {
  std::error_code unknown;
  const fs::file_status status = fs::status(path, unknown);
  require(!fs::is_directory(status), "cannot write {}: it is a folder; name a file", path.string());
  const bool direct = fs::is_other(status);
  if (!direct) {
    path_ = resolved_output(path);
    temporary_path_ = partial_path(writable_ancestor(path_.parent_path(), path), path_);
  }
  descriptor_ = open(temporary_path_.c_str(), O_WRONLY | O_CLOEXEC | (direct ? 0 : O_CREAT | O_EXCL), 0666);
  ensure(descriptor_ >= 0, "cannot write {}: {}", path.string(), last_error());
}

AtomicFile::~AtomicFile() {
  close(descriptor_);
  if (temporary_path_ != path_) unlink(temporary_path_.c_str());
}

void AtomicFile::write(std::string_view bytes) {
  ensure(!DelayedSignals::one_came(), "interrupted");
  if (!write_all(descriptor_, bytes)) throw Error("cannot write {}: {}", path_.string(), last_error());
}

void AtomicFile::commit() {
  if (temporary_path_ == path_) return;
  if (fsync(descriptor_) != 0) throw Error("cannot write {}: {}", path_.string(), last_error());
  move_into_place(temporary_path_, path_);
  temporary_path_ = path_;
}

void write_file(const fs::path& path, std::string_view bytes) {
  AtomicFile file(path);
  file.write(bytes);
  file.commit();
}

GrowingFile::GrowingFile(fs::path path)
    : path_(std::move(path)), descriptor_(open(path_.c_str(), O_WRONLY | O_CLOEXEC)) {
  if (descriptor_ < 0) throw Error("cannot write {}: {}", path_.string(), last_error());
}

GrowingFile::~GrowingFile() { close(descriptor_); }

void GrowingFile::append(std::string_view bytes, std::string_view ending) {
  const off_t size = lseek(descriptor_, 0, SEEK_END);
  const off_t place = size - std::ssize(ending);
  if (write_at(descriptor_, bytes, place)) return;
  const std::string cause = last_error();
  if (ftruncate(descriptor_, size) == 0) write_at(descriptor_, ending, place);
  throw Error("cannot write {}: {}", path_.string(), cause);
}

void GrowingFile::sync() const {
  if (fsync(descriptor_) != 0 && errno != EINVAL) throw Error("cannot write {}: {}", path_.string(), last_error());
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

}  // namespace spantrain::inline core
