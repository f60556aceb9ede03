#include "kernels/swiglu/swiglu.h"

#include "kernels/profile.h"

namespace spantrain::kernels {

void swiglu_forward(View gate, View up, View y) {
  for (const View& view : {up, y}) expect_shape(view, gate.rows, gate.columns, "swiglu: up and y");
  count_bytes({gate, up, y});
  SPANTRAIN_DISPATCH(gate.device, swiglu_forward, gate, up, y);
}

void swiglu_backward(View gate, View up, View d_y, View d_gate, View d_up) {
  for (const View& view : {up, d_y, d_gate, d_up}) expect_shape(view, gate.rows, gate.columns, "swiglu: gradient");
  count_bytes({gate, up, d_y, d_gate, d_up});
  SPANTRAIN_DISPATCH(gate.device, swiglu_backward, gate, up, d_y, d_gate, d_up);
}

}  // namespace spantrain::kernels
