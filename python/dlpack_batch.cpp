#include "python/dlpack_batch.h"

#include <dlpack/dlpack.h>
#include <sys/mman.h>

#include <array>
#include <memory>

#include "core/error.h"

namespace spantrain::inline python {
namespace {

constexpr int kDimensions = 4;

DType dtype_of(DLDataType type) {
  if (type.code == kDLBfloat && type.bits == 16) return DType::bf16;
  if (type.code == kDLInt && type.bits == 64) return DType::int64;
  require(type.code == kDLFloat && type.bits == 32, "the kernels take float32, bfloat16 and int64 only");
  return DType::fp32;
}

// DLPack may leave out the strides of a packed tensor, and promises nothing of the stride of a dimension of size 1.
std::array<Index, kDimensions> strides_of(const DLTensor& tensor) {
  std::array<Index, kDimensions> strides{};
  Index packed = 1;
  for (int dimension = kDimensions - 1; dimension >= 0; --dimension) {
    const bool is_given = tensor.strides != nullptr && tensor.shape[dimension] > 1;
    strides[dimension] = is_given ? tensor.strides[dimension] : packed;
    packed *= tensor.shape[dimension];
  }
  return strides;
}

}  // namespace

// A capsule that has not been renamed still owns its tensor, and frees it with itself.
MatrixBatch::MatrixBatch(const pybind11::handle& tensor) : loan_(tensor.attr("__dlpack__")()) {
  const auto* managed = static_cast<const DLManagedTensor*>(PyCapsule_GetPointer(loan_.ptr(), "dltensor"));
  if (managed == nullptr) throw pybind11::error_already_set();
  const DLTensor& lent = managed->dl_tensor;
  require(lent.device.device_type == kDLCPU || lent.device.device_type == kDLCUDAHost,
          "the kernels take only tensors in the CPU's memory");
  require(lent.ndim == kDimensions, "expected a tensor of {} dimensions, got {}", kDimensions, lent.ndim);
  const auto strides = strides_of(lent);
  require(strides[3] == 1, "the elements of a row must be adjacent");
  first_ = {static_cast<std::byte*>(lent.data) + lent.byte_offset, lent.shape[2], lent.shape[3], strides[2],
            dtype_of(lent.dtype)};
  batch_ = lent.shape[0];
  kv_heads_ = lent.shape[1];
  batch_stride_ = strides[0];
  head_stride_ = strides[1];
}

View MatrixBatch::operator[](Index number) const {
  ensure(number < size(), "a tensor has {} matrices, and needs more", size());
  if (first_.empty()) return first_;
  View matrix = first_;
  matrix.data += (number / kv_heads_ * batch_stride_ + number % kv_heads_ * head_stride_) * size_of(matrix.dtype);
  return matrix;
}

void MatrixBatch::prefer_huge_pages() const {
  constexpr std::size_t kHugePage = std::size_t{2} << 20;
  void* start = first_.data;
  auto bytes = static_cast<std::size_t>(size() * first_.size() * size_of(first_.dtype));
  if (std::align(kHugePage, kHugePage, start, bytes) != nullptr)
    madvise(start, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
}

}  // namespace spantrain::inline python
