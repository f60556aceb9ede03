#include "kernels/elementwise/elementwise.h"

#include <cstring>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/elementwise/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void add_rows(View a, View b, View sum) {
  const auto left = a.as<float>();
  const auto right = b.as<float>();
  const auto out = sum.as<float>();
  parallel_rows(sum.rows, sum.columns, [&](Index row) HWY_ATTR {
    for_each_vector(sum.columns, [a_row = left[row], b_row = right[row], to = out[row]](Index i, auto lanes)
                                     HWY_ATTR { lanes.store(lanes.load(a_row + i) + lanes.load(b_row + i), to + i); });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels {

HWY_EXPORT(add_rows);

namespace {

// Calls body(row, first byte, bytes) for runs of adjacent bytes; `packed` views count as one long row.
template <class Body>
void parallel_runs(const View& view, bool packed, const Body& body) {
  if (view.device == Device::rehearsal || view.empty()) return;
  const Index row_bytes = view.columns * size_of(view.dtype);
  if (!packed) return parallel_rows(view.rows, view.columns, [&](Index row) { body(row, 0, row_bytes); });
  const Partition parts(view.rows * row_bytes, Index{1} << 17);
  parallel_for(parts.size(), [&](Index part, int) { body(0, parts[part].begin, parts[part].size()); });
}

}  // namespace

void clear(View x) {
  parallel_runs(x, x.contiguous(),
                [&](Index row, Index first, Index bytes) { std::memset(x.row_bytes(row) + first, 0, bytes); });
}

void copy(View from, View to) {
  expect_shape(to, from.rows, from.columns, "copy");
  ensure(from.dtype == to.dtype, "copy: from {} to {}", name_of(from.dtype), name_of(to.dtype));
  parallel_runs(to, from.contiguous() && to.contiguous(), [&](Index row, Index first, Index bytes) {
    std::memcpy(to.row_bytes(row) + first, from.row_bytes(row) + first, bytes);
  });
}

void add(View a, View b, View sum) {
  expect_shape(a, sum.rows, sum.columns, "add: a");
  expect_shape(b, sum.rows, sum.columns, "add: b");
  SPANTRAIN_DISPATCH(sum.device, add_rows, a, b, sum);
}

}  // namespace spantrain::kernels
#endif
