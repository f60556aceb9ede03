#include "kernels/adamw/adamw.h"

#include "kernels/profile.h"

namespace spantrain::kernels {

void add_sum_of_squares(View x, View total) {
  expect_shape(total, 1, 1, "sum_of_squares: total");
  count_bytes({x});
  SPANTRAIN_DISPATCH(x.device, add_sum_of_squares, x, total);
}

void adamw_update(std::span<const AdamWTensors> parameters) {
  for (const auto& [step, weights, gradients, first, second, rounded] : parameters) {
    for (const View& view : {weights, gradients, first, second}) {
      expect_shape(view, 1, weights.size(), "adamw");
      ensure(view.dtype == DType::fp32, "adamw takes fp32, not {}", name_of(view.dtype));
    }
    ensure(rounded.empty() || rounded.dtype == DType::bf16, "adamw rounds to bf16, not {}", name_of(rounded.dtype));
    if (!rounded.empty()) expect_shape(rounded.reshaped(1, rounded.size()), 1, weights.size(), "adamw: rounded");
    count_bytes({weights, weights, gradients, gradients, first, first, second, second, rounded});
  }
  if (!parameters.empty()) SPANTRAIN_DISPATCH(parameters.front().weights.device, adamw_update, parameters);
}

}  // namespace spantrain::kernels
