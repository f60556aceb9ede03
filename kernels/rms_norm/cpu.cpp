#include "kernels/rms_norm/rms_norm.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/rms_norm/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/rms-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void rms_forward(View x, View weight, float epsilon, View y) {
  const float* w = weight.as<float>().data;
  with_rows(x, y, [&](auto in, auto out) HWY_ATTR {
    parallel_rows(x.rows, x.columns, [&](Index row) HWY_ATTR {
      prefetch_rows(row, x.columns, in, out);
      normalise_row(in[row], w, x.columns, epsilon, out[row]);
    });
  });
}

void rms_backward(View x, View weight, float epsilon, View d_y, View d_x, bool accumulate, View d_weight) {
  const float* w = weight.as<float>().data;
  const Partition parts = partition_rows(x.rows, x.columns);
  const Scratch<> partial(parts.size(), x.columns);
  with_rows(x, d_y, d_x, [&](auto in, auto d_out, auto d_in) HWY_ATTR {
    parallel_for(parts.size(), [&](Index part, int) HWY_ATTR {
      float* d_w = partial.cleared(part);
      const Range rows = parts[part];
      for (Index row = rows.begin; row < rows.end; ++row) {
        prefetch_rows(row, x.columns, in, d_out, d_in);
        normalise_row_backward(in[row], w, x.columns, epsilon, d_out[row], d_w,
                               [accumulate, to = d_in[row]](Index i, auto lanes, Floats gradient) HWY_ATTR {
                                 store_floats(lanes, accumulate ? gradient + load_floats(lanes, to + i) : gradient,
                                              to + i);
                               });
      }
    });
  });
  partial.add_rows_to(d_weight.as<float>().data);
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(rms_forward);
HWY_EXPORT(rms_backward);

void rms_norm_forward(View x, View weight, float epsilon, View y) {
  SPANTRAIN_VECTORISED(x.device, rms_forward, x, weight, epsilon, y);
}

void rms_norm_backward(View x, View weight, float epsilon, View d_y, View d_x, bool accumulate, View d_weight) {
  SPANTRAIN_VECTORISED(x.device, rms_backward, x, weight, epsilon, d_y, d_x, accumulate, d_weight);
}

}  // namespace spantrain::kernels::cpu
#endif
