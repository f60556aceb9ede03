// A whole named tensor on its way to or from a file. Its elements are fetched when asked for, so that a list of
// them costs one tensor's memory at a time.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "core/dtype.h"

namespace spantrain {

struct StoredTensor {
  std::string name;
  std::vector<Index> shape;
  DType dtype = DType::fp32;                 // its type in a Hugging Face folder
  std::function<std::vector<float>()> read;  // row-major, widened; keeps its file open

  // read(), checked against the shape.
  std::vector<float> values() const;
};

// fp32, bf16 or fp16; nothing for any other name.
std::optional<DType> float_type_named(std::string_view name);

Index element_count(std::span<const Index> shape);
// For example "[320, 48]".
std::string format_shape(std::span<const Index> shape);

}  // namespace spantrain
