// A matrix in pooled memory. Copies and slices share it; it knows nothing of gradients.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "kernels/memory.h"
#include "kernels/view.h"

namespace spantrain {

class Tensor {
 public:
  Tensor() = default;
  // Not cleared.
  Tensor(Index rows, Index columns, DType dtype, Device device, Purpose purpose = Purpose::activations);

  static Tensor zeros(Index rows, Index columns, DType dtype, Device device, Purpose purpose = Purpose::activations);
  // An int64 table of `columns` columns.
  static Tensor of_indices(std::span<const Index> values, Index columns, Device device);

  // Another activation of this type and device, not cleared.
  Tensor sibling(Index rows, Index columns) const { return {rows, columns, dtype(), device()}; }

  bool defined() const { return buffer_ != nullptr; }
  Index rows() const { return view_.rows; }
  Index columns() const { return view_.columns; }
  Index size() const { return view_.size(); }
  DType dtype() const { return view_.dtype; }
  Device device() const { return view_.device; }
  const View& view() const { return view_; }
  operator const View&() const { return view_; }

  Tensor slice_rows(Range range) const { return {buffer_, view_.slice_rows(range)}; }
  Tensor slice_columns(Range range) const { return {buffer_, view_.slice_columns(range)}; }
  Tensor reshaped(Index rows, Index columns) const { return {buffer_, view_.reshaped(rows, columns)}; }

  // The only ways to the elements from the host, in row-major order. bf16 is rounded and widened on the way.
  void upload(std::span<const float> values) const;
  std::vector<float> download() const;
  std::vector<Index> download_indices() const;

 private:
  Tensor(std::shared_ptr<Buffer> buffer, View view) : buffer_(std::move(buffer)), view_(view) {}

  std::shared_ptr<Buffer> buffer_;
  View view_;
};

}  // namespace spantrain
