#include "kernels/swiglu/swiglu.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/swiglu/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void swiglu_rows(View gate, View up, View y) {
  with_rows(gate, [&](auto gates) HWY_ATTR {
    const auto ups = rows_like(gates, up);
    const auto out = rows_like(gates, y);
    parallel_rows(y.rows, y.columns, [&](Index row) HWY_ATTR {
      for_each_vector(y.columns, [g = gates[row], u = ups[row], to = out[row]](Index i, auto lanes) HWY_ATTR {
        const Floats x = load_floats(lanes, g + i);
        store_floats(lanes, x * sigmoid(x) * load_floats(lanes, u + i), to + i);
      });
    });
  });
}

void swiglu_gradient_rows(View gate, View up, View d_y, View d_gate, View d_up) {
  with_rows(gate, [&](auto gates) HWY_ATTR {
    const auto ups = rows_like(gates, up);
    const auto d_out = rows_like(gates, d_y);
    const auto d_gates = rows_like(gates, d_gate);
    const auto d_ups = rows_like(gates, d_up);
    parallel_rows(gate.rows, gate.columns, [&](Index row) HWY_ATTR {
      for_each_vector(gate.columns, [g = gates[row], u = ups[row], d = d_out[row], d_g = d_gates[row],
                                     d_u = d_ups[row]](Index i, auto lanes) HWY_ATTR {
        const Floats x = load_floats(lanes, g + i);
        const Floats open = sigmoid(x);
        const Floats slope = load_floats(lanes, d + i);
        store_floats(lanes, slope * load_floats(lanes, u + i) * silu_slope(x, open), d_g + i);
        store_floats(lanes, slope * x * open, d_u + i);
      });
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(swiglu_rows);
HWY_EXPORT(swiglu_gradient_rows);

void swiglu_forward(View gate, View up, View y) { SPANTRAIN_VECTORISED(gate.device, swiglu_rows, gate, up, y); }

void swiglu_backward(View gate, View up, View d_y, View d_gate, View d_up) {
  SPANTRAIN_VECTORISED(gate.device, swiglu_gradient_rows, gate, up, d_y, d_gate, d_up);
}

}  // namespace spantrain::kernels::cpu
#endif
