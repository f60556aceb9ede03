#include "kernels/pinned_memory.h"

#include <cstring>

#include "kernels/memory.h"

namespace spantrain::kernels {

PinnedMatrix::PinnedMatrix(const View& like) : view_{nullptr, like.rows, like.columns, like.columns, like.dtype} {
  const Index bytes = like.size() * size_of(like.dtype);
  if (like.device == Device::meta || bytes == 0) return;
  view_.data = cuda::allocate_pinned(bytes);
  ensure(view_.data != nullptr,
         "out of memory: the host cannot pin {} more for offload; try a shorter length or fewer ranks on each machine",
         format_bytes(bytes));
  std::memset(view_.data, 0, bytes);
}

PinnedMatrix::~PinnedMatrix() {
  if (view_.data != nullptr) cuda::release_pinned(view_.data);
}

Pending copy_in_background(const View& from, const View& to) {
  expect_shape(to, from.rows, from.columns, "copy_in_background");
  if (from.empty() || from.device == Device::meta || to.device == Device::meta) return {};
  ensure(from.contiguous() && to.contiguous() && from.dtype == to.dtype && from.device != to.device,
         "copy_in_background: only between packed views of one type, on a GPU and on its host");
  return cuda::start_copy(from, to);
}

}  // namespace spantrain::kernels
