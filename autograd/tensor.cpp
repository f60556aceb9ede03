#include "autograd/tensor.h"

#include "kernels/elementwise/elementwise.h"

namespace spantrain {
namespace {

template <class T>
std::vector<T> download_as(const View& view, DType dtype) {
  ensure(view.empty() || (view.dtype == DType::int64) == (dtype == DType::int64), "cannot read {} as {}",
         name_of(view.dtype), name_of(dtype));
  std::vector<T> values(view.size());
  copy_to_host(view, values.data());
  return values;
}

}  // namespace

Tensor::Tensor(Index rows, Index columns, DType dtype, Device device, Purpose purpose)
    : buffer_(
          std::make_shared<Buffer>(checked_product(checked_product(rows, columns), size_of(dtype)), device, purpose)),
      view_{buffer_->data(), rows, columns, columns, dtype, device} {}

Tensor Tensor::zeros(Index rows, Index columns, DType dtype, Device device, Purpose purpose) {
  Tensor tensor(rows, columns, dtype, device, purpose);
  kernels::clear(tensor);
  return tensor;
}

Tensor Tensor::of_indices(std::span<const Index> values, Index columns, Device device) {
  Tensor tensor(std::ssize(values) / columns, columns, DType::int64, device);
  copy_to_device(values.data(), tensor);
  return tensor;
}

void Tensor::upload(std::span<const float> values) const {
  ensure(dtype() != DType::int64 && std::ssize(values) == size(), "cannot fill {} {} elements with {} of fp32", size(),
         name_of(dtype()), values.size());
  copy_to_device(values.data(), view_);
}

std::vector<float> Tensor::download() const { return download_as<float>(view_, DType::fp32); }

std::vector<Index> Tensor::download_indices() const { return download_as<Index>(view_, DType::int64); }

}  // namespace spantrain
