#include "checkpoints/half_floats.h"

#include "kernels/elementwise/elementwise.h"

namespace spantrain::inline checkpoints {

std::vector<std::uint16_t> narrow_to_bf16(std::span<float> values) {
  const Index count = std::ssize(values);
  std::vector<std::uint16_t> bits(count);
  kernels::copy(View{reinterpret_cast<std::byte*>(values.data()), 1, count, count, DType::fp32},
                View{reinterpret_cast<std::byte*>(bits.data()), 1, count, count, DType::bf16});
  return bits;
}

}  // namespace spantrain::inline checkpoints
