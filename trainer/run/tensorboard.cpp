#include "trainer/run/tensorboard.h"

#include <algorithm>
#include <array>
#include <bit>
#include <nlohmann/json.hpp>
#include <vector>

#include "core/files.h"
#include "core/units.h"
#include "core/utf8.h"
#include "trainer/report/settings.h"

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
constexpr int kValueTensor = 8;
constexpr int kValueMetadata = 9;
constexpr int kMetadataPluginData = 1;
constexpr int kPluginName = 1;
constexpr int kPluginContent = 2;
constexpr int kSessionStatus = 1;
constexpr int kSessionStarts = 1;  // a status

// From the hparams plugin's plugin_data.proto, and protobuf's struct.proto.
constexpr int kPluginSessionStart = 3;
constexpr int kStartHyperparameters = 1;
constexpr int kStartTime = 5;
constexpr int kEntryKey = 1;
constexpr int kEntryValue = 2;
constexpr int kNumberValue = 2;
constexpr int kStringValue = 3;
constexpr int kBoolValue = 4;

// A TensorProto of fp32 with the shape [0]: the plugin keeps its data in the metadata of such a value.
constexpr std::string_view kEmptyTensor("\x08\x01\x12\x02\x12\x00", 6);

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

// A reader rejects a whole message for one string that is not UTF-8, such as a path may be.
std::string proto_string(int field, std::string_view text) {
  Utf8Stream stream;
  const std::string valid = stream.push(text);
  return proto_bytes(field, valid + stream.finish());
}

std::string proto_value(const nlohmann::ordered_json& value) {
  if (value.is_number()) return proto_double(kNumberValue, value.get<double>());
  if (value.is_boolean()) return proto_integer(kBoolValue, value.get<bool>() ? 1 : 0);
  return proto_string(kStringValue, setting_text(value));
}

}  // namespace

std::string hyperparameters_event(double wall_time, const nlohmann::ordered_json& settings) {
  std::string start = proto_double(kStartTime, wall_time);
  for (const auto& item : settings.items()) {
    start += proto_bytes(kStartHyperparameters,
                         proto_string(kEntryKey, item.key()) + proto_bytes(kEntryValue, proto_value(item.value())));
  }
  const std::string plugin =
      proto_bytes(kPluginName, "hparams") + proto_bytes(kPluginContent, proto_bytes(kPluginSessionStart, start));
  const std::string value = proto_bytes(kValueTag, "_hparams_/session_start_info") +
                            proto_bytes(kValueTensor, std::string(kEmptyTensor)) +
                            proto_bytes(kValueMetadata, proto_bytes(kMetadataPluginData, plugin));
  return event_record(wall_time, proto_bytes(kEventSummary, proto_bytes(kSummaryValue, value)));
}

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
