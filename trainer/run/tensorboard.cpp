#include "trainer/run/tensorboard.h"

#include <algorithm>
#include <array>
#include <bit>
#include <vector>

#include "core/files.h"
#include "core/units.h"

namespace spantrain::inline run {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kEventFileStart = "events.out.tfevents.";
constexpr std::string_view kEventFileEnd = ".spantrain";

// Field numbers, from TensorBoard's event.proto and summary.proto.
constexpr int kEventWallTime = 1;
constexpr int kEventStep = 2;
constexpr int kEventFileVersion = 3;
constexpr int kEventSummary = 5;
constexpr int kEventSessionLog = 7;
constexpr int kSummaryValue = 1;
constexpr int kValueTag = 1;
constexpr int kValueSimple = 2;
constexpr int kSessionStatus = 1;
constexpr int kSessionStarts = 1;  // a status

std::string little_endian(std::uint64_t bits, int bytes) {
  std::string text;
  for (; bytes > 0; --bytes, bits >>= 8) text += static_cast<char>(bits & 0xff);
  return text;
}

std::string varint(std::uint64_t number) {
  std::string text;
  for (; number >= 0x80; number >>= 7) text += static_cast<char>(number | 0x80);
  return text + static_cast<char>(number);
}

// A field starts with its number and, in the low three bits, its wire type.
std::string proto_integer(int field, std::uint64_t number) { return varint(field << 3) + varint(number); }
std::string proto_double(int field, double number) {
  return varint(field << 3 | 1) + little_endian(std::bit_cast<std::uint64_t>(number), 8);
}
std::string proto_bytes(int field, const std::string& bytes) {
  return varint(field << 3 | 2) + varint(bytes.size()) + bytes;
}
std::string proto_float(int field, float number) {
  return varint(field << 3 | 5) + little_endian(std::bit_cast<std::uint32_t>(number), 4);
}

// Castagnoli's CRC-32, which zlib lacks, then rotated and offset as TFRecord does.
std::string masked_crc(std::string_view bytes) {
  static const std::array<std::uint32_t, 256> table = [] {
    std::array<std::uint32_t, 256> remainders{};
    for (std::uint32_t byte = 0; byte < 256; ++byte) {
      std::uint32_t rest = byte;
      for (int bit = 0; bit < 8; ++bit) rest = rest >> 1 ^ (rest & 1) * 0x82f63b78;
      remainders[byte] = rest;
    }
    return remainders;
  }();
  std::uint32_t crc = ~0U;
  for (const char byte : bytes) crc = crc >> 8 ^ table[(crc ^ static_cast<std::uint8_t>(byte)) & 0xff];
  return little_endian(std::rotr(~crc, 15) + 0xa282ead8, 4);
}

std::string event_record(double wall_time, const std::string& fields) {
  const std::string event = proto_double(kEventWallTime, wall_time) + fields;
  const std::string size = little_endian(event.size(), 8);
  return size + masked_crc(size) + event + masked_crc(event);
}

}  // namespace

std::string scalar_event(double wall_time, Index step, std::span<const TaggedScalar> scalars) {
  std::string summary;
  for (const auto& [tag, value] : scalars) {
    summary +=
        proto_bytes(kSummaryValue, proto_bytes(kValueTag, tag) + proto_float(kValueSimple, static_cast<float>(value)));
  }
  return event_record(wall_time, proto_integer(kEventStep, step) + proto_bytes(kEventSummary, summary));
}

fs::path start_event_file(const fs::path& folder, double wall_time, std::string_view records) {
  // TensorBoard reads files in the order of their names.
  auto stamp = static_cast<Index>(wall_time);
  std::vector<fs::path> earlier;
  fs::create_directories(folder);
  for (const fs::path& path : fs::directory_iterator(folder)) {
    const std::string name = path.filename();
    if (!name.starts_with(kEventFileStart) || !name.ends_with(kEventFileEnd)) continue;
    stamp = std::max(stamp, leading_number(name.substr(kEventFileStart.size())) + 1);
    if (!fs::is_empty(path)) earlier.push_back(path);
  }
  fs::path path = folder / fmt::format("{}{:010}{}", kEventFileStart, stamp, kEventFileEnd);
  AtomicFile file(path);
  file.write(event_record(wall_time, proto_bytes(kEventFileVersion, "brain.Event:2")));
  file.write(event_record(wall_time, proto_bytes(kEventSessionLog, proto_integer(kSessionStatus, kSessionStarts))));
  file.write(records);
  // TensorBoard's Python reader never gets past a file that has vanished under it.
  for (const fs::path& replaced : earlier) write_file(replaced, "");
  file.commit();
  return path;
}

}  // namespace spantrain::inline run
