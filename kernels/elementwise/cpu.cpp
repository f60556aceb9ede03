#include "kernels/elementwise/elementwise.h"

#include <cstring>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/elementwise/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void add_rows(View a, View b, View sum) {
  with_rows(a, b, sum, [&](auto left, auto right, auto out) HWY_ATTR {
    parallel_rows(sum.rows, sum.columns, [&](Index row) HWY_ATTR {
      for_each_vector(sum.columns,
                      [a_row = left[row], b_row = right[row], to = out[row]](Index i, auto lanes) HWY_ATTR {
                        store_floats(lanes, load_floats(lanes, a_row + i) + load_floats(lanes, b_row + i), to + i);
                      });
    });
  });
}

void scale_rows(View x, float factor, View y) {
  with_rows(x, y, [&](auto in, auto out) HWY_ATTR {
    parallel_rows(x.rows, x.columns, [&](Index row) HWY_ATTR { set_scaled(factor, in[row], out[row], x.columns); });
  });
}

void widen(const std::byte* from, std::byte* to, Range run) {
  convert_row(reinterpret_cast<const Bf16*>(from) + run.begin, reinterpret_cast<float*>(to) + run.begin, run.size());
}

void narrow(const std::byte* from, std::byte* to, Range run) {
  convert_row(reinterpret_cast<const float*>(from) + run.begin, reinterpret_cast<Bf16*>(to) + run.begin, run.size());
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(add_rows);
HWY_EXPORT(scale_rows);
HWY_EXPORT(widen);
HWY_EXPORT(narrow);

namespace {

// Calls body(row, run) for runs of adjacent elements; `packed` views count as one long row.
template <class Body>
void parallel_runs(const View& view, bool packed, const Body& body) {
  if (view.device == Device::meta || view.empty()) return;
  if (!packed) return parallel_rows(view.rows, view.columns, [&](Index row) { body(row, Range{0, view.columns}); });
  const Partition parts(view.size(), Index{1} << 15);
  parallel_for(parts.size(), [&](Index part, int) { body(0, parts[part]); });
}

}  // namespace

void clear(View x) {
  const Index size = size_of(x.dtype);
  parallel_runs(x, x.contiguous(),
                [&](Index row, Range run) { std::memset(x.row_bytes(row) + run.begin * size, 0, run.size() * size); });
}

void copy(View from, View to) {
  const bool packed = from.contiguous() && to.contiguous();
  if (from.dtype == to.dtype) {
    const Index size = size_of(to.dtype);
    return parallel_runs(to, packed, [&](Index row, Range run) {
      std::memcpy(to.row_bytes(row) + run.begin * size, from.row_bytes(row) + run.begin * size, run.size() * size);
    });
  }
  const auto convert = from.dtype == DType::bf16 ? HWY_DYNAMIC_DISPATCH(widen) : HWY_DYNAMIC_DISPATCH(narrow);
  parallel_runs(to, packed, [&](Index row, Range run) { convert(from.row_bytes(row), to.row_bytes(row), run); });
}

void add(View a, View b, View sum) { SPANTRAIN_VECTORISED(sum.device, add_rows, a, b, sum); }

void scale(View x, float factor, View y) { SPANTRAIN_VECTORISED(x.device, scale_rows, x, factor, y); }

}  // namespace spantrain::kernels::cpu
#endif
