// Views of another library's tensors, which it lends through DLPack. Nothing is copied, and PyTorch is not linked.
#pragma once

#include <pybind11/pybind11.h>

#include "kernels/view.h"

namespace spantrain::inline python {

// A tensor [batch, KV heads, rows, columns] in the CPU's memory, seen as batch x KV heads matrices.
class MatrixBatch {
 public:
  // Needs the GIL, as the destructor does.
  explicit MatrixBatch(const pybind11::handle& tensor);

  Index size() const { return batch_ * kv_heads_; }
  View operator[](Index number) const;

  // For a new tensor without gaps. PyTorch gets a large one fresh from the system, and faulting it in by small pages
  // would add a tenth to the kernels' time.
  void prefer_huge_pages() const;

 private:
  pybind11::capsule loan_;  // keeps the memory alive
  View first_;
  Index batch_ = 0;
  Index kv_heads_ = 0;
  Index batch_stride_ = 0;  // elements
  Index head_stride_ = 0;
};

}  // namespace spantrain::inline python
