#include "kernels/expert_mix/expert_mix.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/expert_mix/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void mix(const MixInputs& in, View out) {
  const auto place = in.places.as<Index>();
  const auto weight = in.weights.as<float>();
  with_rows(in.outputs, out, [&](auto outputs, auto to) HWY_ATTR {
    parallel_rows(out.rows, out.columns * in.places.columns, [&](Index row) HWY_ATTR {
      for_each_vector(out.columns, [=, choices = in.places.columns](Index i, auto lanes) HWY_ATTR {
        Floats sum = zeros();
        for (Index j = 0; j < choices; ++j)
          sum = hn::MulAdd(splat(weight[row][j]), load_floats(lanes, outputs[place[row][j]] + i), sum);
        store_floats(lanes, sum, to[row] + i);
      });
    });
  });
}

void mix_backward(const MixInputs& in, View d_out, View d_outputs, View d_weights) {
  const auto place = in.places.as<Index>();
  const auto weight = in.weights.as<float>();
  const auto d_weight = d_weights.as<float>();
  with_rows(in.outputs, d_out, [&](auto outputs, auto d_y) HWY_ATTR {
    const auto d_parts = rows_like(outputs, d_outputs);
    parallel_rows(d_out.rows, d_out.columns * in.places.columns, [&](Index row) HWY_ATTR {
      for (Index j = 0; j < in.places.columns; ++j) {
        d_weight[row][j] = dot(d_y[row], outputs[place[row][j]], d_out.columns);
        set_scaled(weight[row][j], d_y[row], d_parts[place[row][j]], d_out.columns);
      }
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(mix);
HWY_EXPORT(mix_backward);

void expert_mix_forward(const MixInputs& in, View out) { SPANTRAIN_VECTORISED(out.device, mix, in, out); }

void expert_mix_backward(const MixInputs& in, View d_out, View d_outputs, View d_weights) {
  SPANTRAIN_VECTORISED(d_out.device, mix_backward, in, d_out, d_outputs, d_weights);
}

}  // namespace spantrain::kernels::cpu
#endif
