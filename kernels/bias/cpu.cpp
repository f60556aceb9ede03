#include "kernels/bias/bias.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/bias/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void add_bias_rows(View x, View bias, View y) {
  const float* b = bias.as<float>().data;
  with_rows(x, y, [&](auto in, auto out) HWY_ATTR {
    parallel_rows(x.rows, x.columns, [&](Index row) HWY_ATTR {
      for_each_vector(x.columns, [b, from = in[row], to = out[row]](Index i, auto lanes) HWY_ATTR {
        store_floats(lanes, load_floats(lanes, from + i) + lanes.load(b + i), to + i);
      });
    });
  });
}

void sum_bias_gradient(View d_y, View d_bias) {
  const Partition parts = partition_rows(d_y.rows, d_y.columns);
  const Scratch<> partial(parts.size(), d_y.columns);
  with_rows(d_y, [&](auto d_out) HWY_ATTR {
    parallel_for(parts.size(), [&](Index part, int) HWY_ATTR {
      float* sum = partial.cleared(part);
      for (Index row = parts[part].begin; row < parts[part].end; ++row) add_scaled(1, d_out[row], sum, d_y.columns);
    });
  });
  partial.add_rows_to(d_bias.as<float>().data);
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(add_bias_rows);
HWY_EXPORT(sum_bias_gradient);

void bias_forward(View x, View bias, View y) { SPANTRAIN_VECTORISED(x.device, add_bias_rows, x, bias, y); }

void bias_backward(View d_y, View d_bias) { SPANTRAIN_VECTORISED(d_y.device, sum_bias_gradient, d_y, d_bias); }

}  // namespace spantrain::kernels::cpu
#endif
