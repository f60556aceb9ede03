// What a kernel sees of a tensor: a matrix that it does not own.
#pragma once

#include <cstddef>
#include <type_traits>

#include "core/dtype.h"
#include "kernels/device.h"

namespace spantrain::inline runtime {

// Typed access to a view's rows: rows[i][j].
template <class T>
struct Rows {
  T* data = nullptr;
  Index stride = 0;

  constexpr T* operator[](Index row) const { return data + row * stride; }
  constexpr Rows from(Index row, Index column = 0) const { return {data + row * stride + column, stride}; }
  constexpr operator Rows<const T>() const { return {data, stride}; }
};

// Any view of activations, of their gradients, or of a linear or embedding weight may be bf16. Parameters' gradients,
// vectors, states, scores and log-sum-exps are fp32.
//
// Elements of a row are adjacent; rows are `stride` elements apart. A default view stands for "none".
struct View {
  std::byte* data = nullptr;
  Index rows = 0;
  Index columns = 0;
  Index stride = 0;
  DType dtype = DType::fp32;
  Device device = Device::cpu;

  Index size() const { return rows * columns; }
  bool empty() const { return size() == 0; }
  bool contiguous() const { return rows <= 1 || stride == columns; }

  View slice_rows(Range range) const;
  View slice_columns(Range range) const;
  View reshaped(Index new_rows, Index new_columns) const;

  // For kernels only: these pointers are the device's.
  std::byte* row_bytes(Index row) const { return data + row * stride * size_of(dtype); }

  template <class T>
  Rows<T> as() const {
    static_assert(std::is_same_v<T, float> || std::is_same_v<T, Index>);
    constexpr DType kWanted = std::is_same_v<T, float> ? DType::fp32 : DType::int64;
    ensure(empty() || dtype == kWanted, "this kernel takes {}, not {}", name_of(kWanted), name_of(dtype));
    return {reinterpret_cast<T*>(data), stride};
  }
};

// Fails unless `view` is [rows, columns]. `what` names the kernel and the argument.
void expect_shape(const View& view, Index rows, Index columns, const char* what);

}  // namespace spantrain::inline runtime
