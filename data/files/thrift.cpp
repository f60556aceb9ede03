#include "data/files/thrift.h"

#include <algorithm>

namespace spantrain::inline data {
namespace {

enum class ThriftType : std::uint8_t { stop, yes, no, byte, i16, i32, i64, real, string, list, set, map, structure };

constexpr int kDeepestThrift = 32;

std::uint8_t take_byte(std::string_view& bytes) { return static_cast<std::uint8_t>(take_bytes(bytes, 1)[0]); }

Index take_zigzag(std::string_view& bytes) {
  const std::uint64_t coded = take_varint(bytes);
  return static_cast<Index>((coded >> 1) ^ (0 - (coded & 1)));
}

ThriftValue take_thrift(std::string_view& bytes, ThriftType type, int depth);

// A byte holds the step from the last id and the type. A bool is all in its type.
void take_fields(std::string_view& bytes, int depth, std::vector<ThriftValue>& fields) {
  std::uint16_t id = 0;
  for (std::uint8_t head = take_byte(bytes); head != 0; head = take_byte(bytes)) {
    id = static_cast<std::uint16_t>(head >> 4 == 0 ? take_zigzag(bytes) : id + (head >> 4));
    fields.push_back(take_thrift(bytes, static_cast<ThriftType>(head & 15), depth));
    fields.back().id = id;
  }
}

void take_items(std::string_view& bytes, int depth, std::vector<ThriftValue>& items) {
  const std::uint8_t head = take_byte(bytes);
  const auto type = std::max(static_cast<ThriftType>(head & 15), ThriftType::byte);  // here a bool takes a byte
  for (std::uint64_t left = head >> 4 == 15 ? take_varint(bytes) : head >> 4; left > 0; --left)
    items.push_back(take_thrift(bytes, type, depth));
}

ThriftValue take_thrift(std::string_view& bytes, ThriftType type, int depth) {
  require(depth < kDeepestThrift && type <= ThriftType::structure && type != ThriftType::map,
          "the file is damaged: its description is not valid");
  ThriftValue value;
  if (type == ThriftType::yes) value.number = 1;
  if (type == ThriftType::byte) value.number = take_byte(bytes);
  if (type >= ThriftType::i16 && type <= ThriftType::i64) value.number = take_zigzag(bytes);
  if (type == ThriftType::real) value.bytes = take_bytes(bytes, sizeof(double));
  if (type == ThriftType::string) value.bytes = take_bytes(bytes, static_cast<Index>(take_varint(bytes)));
  if (type == ThriftType::list || type == ThriftType::set) take_items(bytes, depth + 1, value.members);
  if (type == ThriftType::structure) take_fields(bytes, depth + 1, value.members);
  return value;
}

}  // namespace

std::string_view take_bytes(std::string_view& bytes, Index count) {
  require(count >= 0 && count <= std::ssize(bytes), "the file is damaged or cut short");
  const std::string_view taken = bytes.substr(0, count);
  bytes.remove_prefix(count);
  return taken;
}

std::uint64_t take_varint(std::string_view& bytes) {
  std::uint64_t number = 0;
  for (int shift = 0; shift < 64; shift += 7) {
    const std::uint64_t byte = take_byte(bytes);
    number |= (byte & 0x7F) << shift;
    if (byte < 0x80) return number;
  }
  throw InputError("the file is damaged: a number is too long");
}

const ThriftValue* ThriftValue::find(Index field) const {
  const auto found = std::ranges::find(members, field, &ThriftValue::id);
  return found == members.end() ? nullptr : &*found;
}

const ThriftValue& ThriftValue::at(Index field) const {
  require(find(field) != nullptr, "the file is damaged: its description lacks a field");
  return *find(field);
}

Index ThriftValue::number_or(Index field, Index fallback) const {
  return find(field) != nullptr ? find(field)->number : fallback;
}

ThriftValue take_thrift_struct(std::string_view& bytes) { return take_thrift(bytes, ThriftType::structure, 0); }

}  // namespace spantrain::inline data
