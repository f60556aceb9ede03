// From the references' matrices to tensors, for tests that chain kernels through the autograd ops.
#pragma once

#include "autograd/tensor.h"
#include "tests/reference/matrix.h"

namespace spantrain::testing {

inline std::vector<float> floats_of(const reference::Matrix& matrix) {
  std::vector<float> values;
  for (const reference::Real& cell : matrix.cells) values.push_back(static_cast<float>(cell.value));
  return values;
}

inline Tensor tensor_on(Device device, const reference::Matrix& matrix) {
  Tensor tensor(matrix.rows, matrix.columns, DType::fp32, device);
  tensor.upload(floats_of(matrix));
  return tensor;
}

}  // namespace spantrain::testing
