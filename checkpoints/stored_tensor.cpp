#include "checkpoints/stored_tensor.h"

#include <fmt/format.h>
#include <zlib.h>

#include <cstring>

#include "checkpoints/half_floats.h"
#include "core/files.h"

namespace spantrain::inline checkpoints {
namespace {

// The bytes need not be aligned.
template <float (*Widen)(std::uint16_t)>
void widen_halves(std::string_view bytes, float* values) {
  std::uint16_t bits = 0;
  for (std::size_t i = 0; i < bytes.size() / sizeof bits; ++i) {
    std::memcpy(&bits, bytes.data() + i * sizeof bits, sizeof bits);
    values[i] = Widen(bits);
  }
}

std::vector<float> widened(const MappedElements& elements) {
  std::vector<float> values(elements.bytes.size() / size_of(elements.dtype));
  float* next = values.data();
  elements.stream([&](std::string_view piece) {
    if (elements.dtype == DType::fp32) std::memcpy(next, piece.data(), piece.size());
    if (elements.dtype == DType::bf16) widen_halves<widen_bf16>(piece, next);
    if (elements.dtype == DType::fp16) widen_halves<widen_fp16>(piece, next);
    next += piece.size() / size_of(elements.dtype);
  });
  return values;
}

}  // namespace

void MappedElements::stream(const std::function<void(std::string_view)>& take) const {
  constexpr std::size_t kPieceBytes = 16 << 20;
  for (std::size_t at = 0; at < bytes.size(); at += kPieceBytes) {
    const std::string_view piece = bytes.substr(at, kPieceBytes);
    take(piece);
    file->release(piece);
  }
}

std::uint32_t MappedElements::checksum() const {
  uLong sum = 0;
  stream(
      [&](std::string_view piece) { sum = crc32_z(sum, reinterpret_cast<const Bytef*>(piece.data()), piece.size()); });
  return sum;
}

StoredTensor mapped_tensor(std::string name, std::vector<Index> shape, const MappedElements& elements) {
  return {std::move(name), std::move(shape), elements.dtype, [elements] { return widened(elements); }, elements};
}

std::optional<DType> float_type_named(std::string_view name) {
  for (const DType dtype : {DType::fp32, DType::bf16, DType::fp16}) {
    if (name == name_of(dtype)) return dtype;
  }
  return std::nullopt;
}

std::string format_shape(std::span<const Index> shape) { return fmt::format("[{}]", fmt::join(shape, ", ")); }

std::vector<float> StoredTensor::values() const {
  std::vector<float> result = read();
  ensure(std::ssize(result) == element_count(shape), "{} has {} elements, which is not {}", name, result.size(),
         format_shape(shape));
  return result;
}

}  // namespace spantrain::inline checkpoints
