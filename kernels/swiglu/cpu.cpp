#include "kernels/swiglu/swiglu.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/swiglu/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void swiglu_rows(View gate, View up, View y) {
  const auto gates = gate.as<float>();
  const auto ups = up.as<float>();
  const auto out = y.as<float>();
  parallel_rows(y.rows, y.columns, [&](Index row) HWY_ATTR {
    for_each_vector(y.columns, [g = gates[row], u = ups[row], to = out[row]](Index i, auto lanes) HWY_ATTR {
      const Floats x = lanes.load(g + i);
      lanes.store(x * sigmoid(x) * lanes.load(u + i), to + i);
    });
  });
}

void swiglu_gradient_rows(View gate, View up, View d_y, View d_gate, View d_up) {
  const auto gates = gate.as<float>();
  const auto ups = up.as<float>();
  const auto d_out = d_y.as<float>();
  const auto d_gates = d_gate.as<float>();
  const auto d_ups = d_up.as<float>();
  parallel_rows(gate.rows, gate.columns, [&](Index row) HWY_ATTR {
    for_each_vector(gate.columns, [g = gates[row], u = ups[row], d = d_out[row], d_g = d_gates[row], d_u = d_ups[row]](
                                      Index i, auto lanes) HWY_ATTR {
      const Floats x = lanes.load(g + i);
      const Floats open = sigmoid(x);
      const Floats slope = lanes.load(d + i);
      lanes.store(slope * lanes.load(u + i) * silu_slope(x, open), d_g + i);
      lanes.store(slope * x * open, d_u + i);
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(swiglu_rows);
HWY_EXPORT(swiglu_gradient_rows);

void swiglu_forward(View gate, View up, View y) {
  SPANTRAIN_VECTORISED(gate.device, swiglu_rows, reading(gate), reading(up), writing(y));
}

void swiglu_backward(View gate, View up, View d_y, View d_gate, View d_up) {
  SPANTRAIN_VECTORISED(gate.device, swiglu_gradient_rows, reading(gate), reading(up), reading(d_y), writing(d_gate),
                       writing(d_up));
}

}  // namespace spantrain::kernels::cpu
#endif
