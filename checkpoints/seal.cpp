#include "checkpoints/seal.h"

#include <zlib.h>

#include <charconv>

#include "checkpoints/checkpoint.h"
#include "core/files.h"

namespace spantrain {
namespace {

constexpr std::string_view kOpening = "spantrain checkpoint\nbytes ";

std::string seal_of(const MappedFile& file) {
  constexpr std::size_t kPieceBytes = 16 << 20;
  uLong checksum = 0;
  for (std::size_t at = kSealBytes; at < file.bytes().size(); at += kPieceBytes) {
    const std::string_view piece = file.bytes().substr(at, kPieceBytes);
    checksum = crc32_z(checksum, reinterpret_cast<const Bytef*>(piece.data()), piece.size());
    file.release(piece);
  }
  std::string seal = fmt::format("{}{}\ncrc32 {:08x}\n", kOpening, file.bytes().size(), checksum);
  seal.resize(kSealBytes, '\0');
  return seal;
}

}  // namespace

std::string seal_of(const std::filesystem::path& path) { return seal_of(MappedFile(path)); }

void check_seal(const std::filesystem::path& path) {
  const MappedFile file(path);
  const std::string_view bytes = file.bytes();
  if (!bytes.starts_with(kOpening)) {
    throw DamagedCheckpoint("{} is damaged, or is not a spantrain checkpoint", path.string());
  }
  std::size_t written = 0;
  std::from_chars(bytes.data() + kOpening.size(), bytes.data() + bytes.size(), written);
  if (bytes.size() < written) {
    throw DamagedCheckpoint("{} is damaged: it is truncated to {} of {} bytes", path.string(), bytes.size(), written);
  }
  if (!bytes.starts_with(seal_of(file))) {
    throw DamagedCheckpoint("{} is damaged: its checksum does not match", path.string());
  }
}

}  // namespace spantrain
