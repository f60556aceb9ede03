#include "kernels/gated_norm/gated_norm.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/gated_norm/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/rms-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// One group of one row. `gated` is scratch.
template <class X, class Y>
HWY_INLINE void group_forward(const X* x, const X* z, const float* weight, Index width, float epsilon, float* gated,
                              Y* y) {
  for_each_vector(width, [=](Index i, auto lanes) HWY_ATTR {
    const Floats gate = load_floats(lanes, z + i);
    lanes.store(load_floats(lanes, x + i) * gate * sigmoid(gate), gated + i);
  });
  normalise_row(gated, weight, width, epsilon, y);
}

// Likewise. The scratch has a row for the gated value, and one for the gate's sigmoid.
template <class X, class Y>
HWY_INLINE void group_backward(const X* x, const X* z, const float* weight, Index width, float epsilon, const Y* d_y,
                               Rows<float> scratch, X* d_x, X* d_z, float* d_weight) {
  for_each_vector(width, [&](Index i, auto lanes) HWY_ATTR {
    const Floats gate = load_floats(lanes, z + i);
    const Floats open = sigmoid(gate);
    lanes.store(load_floats(lanes, x + i) * gate * open, scratch[0] + i);
    lanes.store(open, scratch[1] + i);
  });
  normalise_row_backward(scratch[0], weight, width, epsilon, d_y, d_weight,
                         [&](Index i, auto lanes, Floats d_gated) HWY_ATTR {
                           const Floats gate = load_floats(lanes, z + i);
                           const Floats open = lanes.load(scratch[1] + i);
                           store_floats(lanes, d_gated * gate * open, d_x + i);
                           store_floats(lanes, d_gated * load_floats(lanes, x + i) * silu_slope(gate, open), d_z + i);
                         });
}

void gated_forward(const GatedNormInputs& in, View y) {
  const float* weight = in.weight.as<float>().data;
  const Index width = y.columns / in.groups;
  const Partition parts = partition_rows(y.rows, y.columns);
  const WorkerTiles scratch(1, width);
  with_rows(in.x, y, [&](auto x, auto out) HWY_ATTR {
    const auto z = rows_like(x, in.z);
    parallel_for(parts.size(), [&](Index part, int worker) HWY_ATTR {
      const Range rows = parts[part];
      for (Index row = rows.begin; row < rows.end; ++row) {
        prefetch_rows(row, y.columns, x, z, out);
        for (Index at = 0; at < y.columns; at += width)
          group_forward(x[row] + at, z[row] + at, weight + at, width, in.epsilon, scratch[worker][0], out[row] + at);
      }
    });
  });
}

void gated_backward(const GatedNormInputs& in, View d_y, View d_x, View d_z, View d_weight) {
  const float* weight = in.weight.as<float>().data;
  const Index width = d_y.columns / in.groups;
  const Partition parts = partition_rows(d_y.rows, d_y.columns);
  const Scratch<> partial(parts.size(), d_y.columns);
  const WorkerTiles scratch(2, width);
  with_rows(in.x, d_y, [&](auto x, auto d_out) HWY_ATTR {
    const auto z = rows_like(x, in.z);
    const auto d_in = rows_like(x, d_x);
    const auto d_gate = rows_like(x, d_z);
    parallel_for(parts.size(), [&](Index part, int worker) HWY_ATTR {
      float* d_w = partial.cleared(part);
      const Range rows = parts[part];
      for (Index row = rows.begin; row < rows.end; ++row) {
        prefetch_rows(row, d_y.columns, x, z, d_out, d_in, d_gate);
        for (Index at = 0; at < d_y.columns; at += width) {
          group_backward(x[row] + at, z[row] + at, weight + at, width, in.epsilon, d_out[row] + at, scratch[worker],
                         d_in[row] + at, d_gate[row] + at, d_w + at);
        }
      }
    });
  });
  partial.add_rows_to(d_weight.as<float>().data);
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(gated_forward);
HWY_EXPORT(gated_backward);

void gated_norm_forward(const GatedNormInputs& in, View y) { SPANTRAIN_VECTORISED(y.device, gated_forward, in, y); }

void gated_norm_backward(const GatedNormInputs& in, View d_y, View d_x, View d_z, View d_weight) {
  SPANTRAIN_VECTORISED(d_y.device, gated_backward, in, d_y, d_x, d_z, d_weight);
}

}  // namespace spantrain::kernels::cpu
#endif
