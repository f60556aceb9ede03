#include "kernels/bias/bias.h"

#include "kernels/profile.h"

namespace spantrain::kernels {

void bias_forward(View x, View bias, View y) {
  expect_shape(bias, 1, x.columns, "bias: bias");
  expect_shape(y, x.rows, x.columns, "bias: y");
  count_bytes({x, y});
  SPANTRAIN_DISPATCH(x.device, bias_forward, x, bias, y);
}

void bias_backward(View d_y, View d_bias) {
  expect_shape(d_bias, 1, d_y.columns, "bias: gradient");
  count_bytes({d_y});
  SPANTRAIN_DISPATCH(d_y.device, bias_backward, d_y, d_bias);
}

}  // namespace spantrain::kernels
