#include "kernels/squared_relu/squared_relu.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/squared_relu/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// NaN propagates.
HWY_INLINE Floats relu(Floats x) { return hn::IfThenZeroElse(x < zeros(), x); }

void relu_forward(View x, View y) {
  with_rows(x, y, [&](auto in, auto out) HWY_ATTR {
    parallel_rows(x.rows, x.columns, [&](Index row) HWY_ATTR {
      for_each_vector(x.columns, [from = in[row], to = out[row]](Index i, auto lanes) HWY_ATTR {
        const Floats positive = relu(load_floats(lanes, from + i));
        store_floats(lanes, positive * positive, to + i);
      });
    });
  });
}

void relu_backward(View x, View d_y, View d_x) {
  with_rows(x, d_y, [&](auto in, auto d_out) HWY_ATTR {
    const auto d_in = rows_like(in, d_x);
    parallel_rows(x.rows, x.columns, [&](Index row) HWY_ATTR {
      for_each_vector(x.columns, [from = in[row], slope = d_out[row], to = d_in[row]](Index i, auto lanes) HWY_ATTR {
        store_floats(lanes, splat(2) * relu(load_floats(lanes, from + i)) * load_floats(lanes, slope + i), to + i);
      });
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(relu_forward);
HWY_EXPORT(relu_backward);

void squared_relu_forward(View x, View y) { SPANTRAIN_VECTORISED(x.device, relu_forward, x, y); }

void squared_relu_backward(View x, View d_y, View d_x) { SPANTRAIN_VECTORISED(x.device, relu_backward, x, d_y, d_x); }

}  // namespace spantrain::kernels::cpu
#endif
