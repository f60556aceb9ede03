// Sizes and offsets are signed and 64 bits wide everywhere.
#pragma once

#include <cstdint>
#include <span>

#include "core/error.h"

namespace spantrain::inline core {

using Index = std::int64_t;

// The half-open interval [begin, end).
struct Range {
  Index begin = 0;
  Index end = 0;

  constexpr Index size() const { return end - begin; }
  constexpr bool empty() const { return end <= begin; }
  constexpr bool holds(Range other) const { return begin <= other.begin && other.end <= end; }
  bool operator==(const Range&) const = default;
};

constexpr Index ceil_div(Index count, Index unit) { return (count + unit - 1) / unit; }
constexpr Index round_up(Index count, Index unit) { return ceil_div(count, unit) * unit; }

// a * b, for sizes that come from a file or a flag. Throws an InputError if the product is out of range.
inline Index checked_product(Index a, Index b) {
  Index product = 0;
  require(a >= 0 && b >= 0 && !__builtin_mul_overflow(a, b, &product) && product < (Index{1} << 56),
          "a size of {} x {} is out of range; check the model's sizes and the sequence length", a, b);
  return product;
}

inline Index element_count(std::span<const Index> shape) {
  Index count = 1;
  for (const Index size : shape) count = checked_product(count, size);
  return count;
}

}  // namespace spantrain::inline core
