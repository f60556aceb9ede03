#include "autograd/tensor.h"

#include "kernels/elementwise/elementwise.h"

namespace spantrain::inline autograd {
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
    : Tensor(released(rows, columns, dtype, device, purpose)) {
  allocate();
}

Tensor Tensor::released(Index rows, Index columns, DType dtype, Device device, Purpose purpose) {
  Tensor tensor;
  tensor.storage_ = std::make_shared<Storage>();
  tensor.storage_->bytes = checked_product(checked_product(rows, columns), size_of(dtype));
  tensor.storage_->purpose = purpose;
  tensor.layout_ = {nullptr, rows, columns, columns, dtype, device};
  return tensor;
}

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

View Tensor::view() const {
  View view = layout_;
  if (!defined()) return view;
  if (!storage_->buffer) throw Error("a tensor was used while it had no memory");
  // A dry run's buffers point nowhere.
  if (std::byte* data = storage_->buffer->data()) view.data = data + offset_;
  return view;
}

Tensor Tensor::part(const View& layout, Index first_element) const {
  Tensor tensor = *this;
  tensor.offset_ += first_element * size_of(dtype());
  tensor.layout_ = layout;
  return tensor;
}

void Tensor::allocate() const {
  if (!storage_->buffer) storage_->buffer.emplace(storage_->bytes, device(), storage_->purpose);
}

void Tensor::upload(std::span<const float> values) const {
  ensure(dtype() != DType::int64 && std::ssize(values) == size(), "cannot fill {} {} elements with {} of fp32", size(),
         name_of(dtype()), values.size());
  copy_to_device(values.data(), view());
}

std::vector<float> Tensor::download() const { return download_as<float>(view(), DType::fp32); }

std::vector<Index> Tensor::download_indices() const { return download_as<Index>(view(), DType::int64); }

}  // namespace spantrain::inline autograd
