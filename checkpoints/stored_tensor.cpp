#include "checkpoints/stored_tensor.h"

#include <fmt/format.h>

namespace spantrain {

std::optional<DType> float_type_named(std::string_view name) {
  for (const DType dtype : {DType::fp32, DType::bf16, DType::fp16}) {
    if (name == name_of(dtype)) return dtype;
  }
  return std::nullopt;
}

Index element_count(std::span<const Index> shape) {
  Index count = 1;
  for (const Index size : shape) count = checked_product(count, size);
  return count;
}

std::string format_shape(std::span<const Index> shape) { return fmt::format("[{}]", fmt::join(shape, ", ")); }

std::vector<float> StoredTensor::values() const {
  std::vector<float> result = read();
  ensure(std::ssize(result) == element_count(shape), "{} has {} elements, which is not {}", name, result.size(),
         format_shape(shape));
  return result;
}

}  // namespace spantrain
