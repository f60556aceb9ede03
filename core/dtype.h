// Element types of tensors and files.
#pragma once

#include <cstdint>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline core {

enum class DType : std::uint8_t { fp32, bf16, fp16, int64 };

constexpr Index size_of(DType dtype) { return dtype == DType::int64 ? 8 : dtype == DType::fp32 ? 4 : 2; }

constexpr std::string_view name_of(DType dtype) {
  constexpr std::string_view kNames[] = {"fp32", "bf16", "fp16", "int64"};
  return kNames[static_cast<int>(dtype)];
}

}  // namespace spantrain::inline core
