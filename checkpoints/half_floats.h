// bf16 and fp16, as their bits, to and from fp32. Narrowing rounds to nearest, ties to even, and undoes widening
// bit for bit, for NaNs too.
#pragma once

#include <bit>
#include <cmath>
#include <cstdint>
#include <span>
#include <vector>

namespace spantrain::inline checkpoints {

inline float widen_bf16(std::uint16_t bits) { return std::bit_cast<float>(std::uint32_t{bits} << 16); }

// Uses the kernels' own conversion, so that an export holds exactly the weights that a run in bf16 computes with.
std::vector<std::uint16_t> narrow_to_bf16(std::span<float> values);
inline std::uint16_t narrow_to_bf16(float value) { return narrow_to_bf16(std::span(&value, 1)).front(); }

inline float widen_fp16(std::uint16_t bits) {
  const std::uint32_t sign = (bits & 0x8000U) << 16;
  const std::uint32_t exponent = (bits >> 10) & 0x1fU;
  const std::uint32_t fraction = bits & 0x3ffU;
  if (exponent == 0) return std::copysign(static_cast<float>(fraction) * 0x1p-24F, std::bit_cast<float>(sign));
  return std::bit_cast<float>(sign | (exponent == 31 ? 255 : exponent + 112) << 23 | fraction << 13);
}

inline std::uint16_t narrow_to_fp16(float value) {
  const std::uint32_t sign = (std::bit_cast<std::uint32_t>(value) >> 16) & 0x8000;
  const std::uint32_t bits = std::bit_cast<std::uint32_t>(value) & 0x7fffffff;
  const float size = std::abs(value);
  if (std::isnan(value)) return sign | 0x7c00 | ((bits & 0x7fe000) == 0 ? 0x200 : (bits >> 13) & 0x3ff);
  if (size >= 65520) return sign | 0x7c00;
  if (size < 0x1p-14F) return sign | std::lrint(size * 0x1p24F);
  return sign | (bits - (112U << 23) + 0xfff + ((bits >> 13) & 1)) >> 13;
}

}  // namespace spantrain::inline checkpoints
