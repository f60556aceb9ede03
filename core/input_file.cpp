#include "core/input_file.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <utility>

#include "core/temporary_path.h"

namespace spantrain::inline core {
namespace {

constexpr Index kPipeBlock = 1 << 16;

// A run keeps each of its large files open, and there may be more of them than the usual soft limit of 1,024.
int open_for_reading(const char* name) {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) limit = {};
  const int descriptor = open(name, O_RDONLY | O_CLOEXEC);
  if (descriptor >= 0 && static_cast<rlim_t>(descriptor) > limit.rlim_cur / 2 && limit.rlim_cur < limit.rlim_max) {
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
  }
  return descriptor;
}

// Calls read_some(where, how many, how many are done) until `count` bytes are there or it gives none. Nothing if it
// fails.
template <class ReadSome>
std::optional<std::string> read_fully(Index count, const ReadSome& read_some) {
  std::string bytes(count, '\0');
  Index done = 0;
  while (done < count) {
    const ssize_t got = read_some(bytes.data() + done, count - done, done);
    if (got == 0) break;
    if (got < 0 && errno != EINTR) return std::nullopt;
    if (got > 0) done += got;
  }
  bytes.resize(done);
  return bytes;
}

}  // namespace

InputFile::InputFile(const std::filesystem::path& path) : name_(path), descriptor_(open_for_reading(path.c_str())) {
  if (descriptor_ < 0) fail();
  struct stat status {};
  // Files such as those in /proc report a size of 0.
  if (fstat(descriptor_, &status) == 0 && S_ISREG(status.st_mode) && status.st_size > 0) size_ = status.st_size;
}

InputFile::~InputFile() { close(descriptor_); }

void InputFile::fail() const { throw InputError("cannot read {}: {}", name_, last_error()); }

std::string InputFile::read(Index count) {
  auto bytes = read_fully(count, [this](char* into, Index left, Index) { return ::read(descriptor_, into, left); });
  if (!bytes) fail();
  return std::move(*bytes);
}

std::string InputFile::read_at(Index offset, Index count) const {
  auto bytes = read_fully(
      count, [&](char* into, Index left, Index done) { return pread(descriptor_, into, left, offset + done); });
  if (!bytes) fail();
  return std::move(*bytes);
}

void InputFile::spool(std::string start) {
  const char* variable = std::getenv("TMPDIR");
  const std::string folder = variable != nullptr && *variable != '\0' ? variable : "/tmp";
  const auto cannot_copy = [&] {
    return Error("cannot keep a copy of the pipe {} in {}: {}; name a file, or set TMPDIR", name_, folder,
                 last_error());
  };
  std::string name = folder + "/spantrain-XXXXXX";
  const int copy = mkostemp(name.data(), O_CLOEXEC);
  if (copy < 0) throw cannot_copy();
  unlink(name.c_str());
  Index copied = 0;
  try {
    for (std::string block = std::move(start); !block.empty(); block = read(kPipeBlock)) {
      if (!write_all(copy, block)) throw cannot_copy();
      copied += std::ssize(block);
    }
  } catch (...) {
    close(copy);
    throw;
  }
  close(std::exchange(descriptor_, copy));
  size_ = copied;
}

std::string read_at_most(const std::filesystem::path& path, Index most_bytes) {
  const auto check_size = [&](Index size) {
    require(size <= most_bytes, "{} is too large: the limit for such a file is {} MiB; is it the right one?",
            path.string(), most_bytes >> 20);
  };
  InputFile file(path);
  check_size(file.size().value_or(0));
  if (file.size()) return file.read(*file.size());
  std::string bytes;
  for (std::string block = file.read(kPipeBlock); !block.empty(); block = file.read(kPipeBlock)) {
    check_size(std::ssize(bytes) + std::ssize(block));
    require(block.find_first_not_of('\0') != std::string::npos || std::ssize(block) < kPipeBlock,
            "{} gives zero bytes, not text: a whole block of it is NUL characters; is it the right file?",
            path.string());
    bytes += block;
  }
  return bytes;
}

}  // namespace spantrain::inline core
