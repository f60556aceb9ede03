// A matrix in pooled memory. Copies and slices share it; it knows nothing of gradients.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "kernels/memory.h"
#include "kernels/view.h"

namespace spantrain::inline autograd {

class Tensor {
 public:
  Tensor() = default;
  // The elements are uninitialised.
  Tensor(Index rows, Index columns, DType dtype, Device device, Purpose purpose = Purpose::activations);

  static Tensor zeros(Index rows, Index columns, DType dtype, Device device, Purpose purpose = Purpose::activations);
  // An int64 table of `columns` columns.
  static Tensor of_indices(std::span<const Index> values, Index columns, Device device);
  // A tensor that has a shape and can be sliced, but has memory only between allocate() and release().
  static Tensor released(Index rows, Index columns, DType dtype, Device device, Purpose purpose);

  // A new, uninitialised activation with this tensor's dtype and device.
  Tensor sibling(Index rows, Index columns) const { return {rows, columns, dtype(), device()}; }

  bool defined() const { return storage_ != nullptr; }
  Index rows() const { return layout_.rows; }
  Index columns() const { return layout_.columns; }
  Index size() const { return layout_.size(); }
  DType dtype() const { return layout_.dtype; }
  Device device() const { return layout_.device; }
  // The shape, stride, dtype and device, as a view with a null pointer.
  const View& layout() const { return layout_; }
  View view() const;
  operator View() const { return view(); }

  Tensor slice_rows(Range range) const { return part(layout_.slice_rows(range), range.begin * layout_.stride); }
  Tensor slice_columns(Range range) const { return part(layout_.slice_columns(range), range.begin); }
  Tensor reshaped(Index rows, Index columns) const { return part(layout_.reshaped(rows, columns), 0); }

  // Takes uninitialised memory from the pool, or gives it back, for all tensors that share this storage. A closure can
  // therefore hold a weight that has no memory until the backward pass.
  void allocate() const;
  void release() const { storage_->buffer.reset(); }

  // The host's only access to the elements, in row-major order. Values are converted between fp32 and bf16 as needed.
  void upload(std::span<const float> values) const;
  std::vector<float> download() const;
  std::vector<Index> download_indices() const;

 private:
  struct Storage {
    Index bytes = 0;
    Purpose purpose = Purpose::activations;
    std::optional<Buffer> buffer;
  };

  Tensor part(const View& layout, Index first_element) const;

  std::shared_ptr<Storage> storage_;
  Index offset_ = 0;  // bytes
  View layout_;
};

}  // namespace spantrain::inline autograd
