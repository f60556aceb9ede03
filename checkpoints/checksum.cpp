#include "checkpoints/checksum.h"

#include <algorithm>
#include <charconv>

#include "checkpoints/checkpoint.h"
#include "core/files.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr std::string_view kOpening = "spantrain checkpoint\nbytes ";

std::string checksum_header_of(const std::shared_ptr<const MappedFile>& file) {
  const std::string_view bytes = file->bytes();
  const MappedElements rest{file, bytes.substr(std::min(kChecksumHeaderBytes, bytes.size()))};
  std::string header = fmt::format("{}{}\ncrc32 {:08x}\n", kOpening, bytes.size(), rest.checksum());
  header.resize(kChecksumHeaderBytes, '\0');
  return header;
}

}  // namespace

std::string checksum_header_of(const std::filesystem::path& path) {
  return checksum_header_of(std::make_shared<const MappedFile>(path));
}

void verify_checksum(const std::filesystem::path& path) {
  const auto file = std::make_shared<const MappedFile>(path);
  const std::string_view bytes = file->bytes();
  if (!bytes.starts_with(kOpening)) {
    throw DamagedCheckpoint("{} is damaged, or is not a spantrain checkpoint", path.string());
  }
  std::size_t written = 0;
  std::from_chars(bytes.data() + kOpening.size(), bytes.data() + bytes.size(), written);
  if (bytes.size() < written) {
    throw DamagedCheckpoint("{} is damaged: it is truncated to {} of {} bytes", path.string(), bytes.size(), written);
  }
  if (!bytes.starts_with(checksum_header_of(file))) {
    throw DamagedCheckpoint("{} is damaged: its checksum does not match", path.string());
  }
}

}  // namespace spantrain::inline checkpoints
