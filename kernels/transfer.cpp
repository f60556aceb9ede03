// copy_to_device and copy_to_host. Only packed bytes cross to a GPU: the host converts types, and the GPU packs and
// unpacks strided views.
#include <cstring>
#include <optional>

#include "kernels/collectives/activity.h"
#include "kernels/cuda/gpu.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/memory.h"

namespace spantrain::inline runtime {
namespace {

Index bytes_of(const View& view) { return view.size() * size_of(view.dtype); }

View host_side(const void* host, const View& like) {
  return {static_cast<std::byte*>(const_cast<void*>(host)), like.rows, like.columns, like.columns,
          like.dtype == DType::bf16 ? DType::fp32 : like.dtype};
}

// `view` itself if it is packed and of that type, and else room for a copy that is.
class Packed {
 public:
  Packed(const View& view, DType dtype) : view_(view) {
    if (view.contiguous() && view.dtype == dtype) return;
    buffer_.emplace(view.size() * size_of(dtype), view.device, Purpose::scratch);
    view_ = {buffer_->data(), view.rows, view.columns, view.columns, dtype, view.device};
  }

  bool is_copy() const { return buffer_.has_value(); }
  const View& view() const { return view_; }

 private:
  View view_;
  std::optional<Buffer> buffer_;
};

}  // namespace

void copy_to_device(const void* host, const View& to) {
  if (to.empty() || to.device == Device::meta) return;
  const View from = host_side(host, to);
  if (to.device == Device::cpu) return kernels::copy(from, to);
  const Packed sent(from, to.dtype);
  const Packed received(to, to.dtype);
  if (sent.is_copy()) kernels::copy(from, sent.view());
  const kernels::Waiting waiting(kernels::Awaited::gpu);
  kernels::cuda::upload(sent.view().data, received.view().data, bytes_of(to));
  if (received.is_copy()) kernels::copy(received.view(), to);
}

void copy_to_host(const View& from, void* host) {
  if (from.empty()) return;
  const View to = host_side(host, from);
  if (from.device == Device::meta) return static_cast<void>(std::memset(host, 0, bytes_of(to)));
  if (from.device == Device::cpu) return kernels::copy(from, to);
  const Packed sent(from, from.dtype);
  const Packed received(to, from.dtype);
  if (sent.is_copy()) kernels::copy(from, sent.view());
  const kernels::Waiting waiting(kernels::Awaited::gpu);
  kernels::cuda::download(sent.view().data, received.view().data, bytes_of(from));
  if (received.is_copy()) kernels::copy(received.view(), to);
}

}  // namespace spantrain::inline runtime
