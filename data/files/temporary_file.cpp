#include "data/files/temporary_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <cstdlib>

#include "core/temporary_path.h"

namespace spantrain::inline data {

TemporaryFile::TemporaryFile(std::string purpose) : purpose_(std::move(purpose)) {
  const char* variable = std::getenv("TMPDIR");
  folder_ = variable != nullptr && *variable != '\0' ? variable : "/tmp";
  std::string name = folder_ + "/spantrain-XXXXXX";
  descriptor_ = mkostemp(name.data(), O_CLOEXEC);
  if (descriptor_ < 0) fail();
  unlink(name.c_str());
}

TemporaryFile::~TemporaryFile() { close(descriptor_); }

void TemporaryFile::fail() const {
  throw Error("cannot keep {} in {}: {}; make room there, or set TMPDIR", purpose_, folder_, last_error());
}

void TemporaryFile::append(std::string_view bytes) {
  constexpr std::size_t kMostPending = 1 << 20;
  pending_ += bytes;
  size_ += std::ssize(bytes);
  if (pending_.size() >= kMostPending) finish();
}

std::filesystem::path TemporaryFile::finish() {
  if (!write_all(descriptor_, pending_)) fail();
  pending_.clear();
  return fmt::format("/proc/self/fd/{}", descriptor_);
}

}  // namespace spantrain::inline data
