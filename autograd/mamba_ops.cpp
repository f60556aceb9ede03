#include "autograd/mamba_ops.h"

#include "kernels/causal_conv/causal_conv.h"
#include "kernels/gated_norm/gated_norm.h"

namespace spantrain::ops {

kernels::ScanOperands ScanVariables::values() const {
  return {x.value, b.value, c.value, dt.value, dt_bias.value, a_log.value, d.value};
}

void ScanVariables::add_gradients(const std::function<void(const kernels::ScanOperands&)>& backward) const {
  const Tensor d_x = x.gradient->target();
  const Tensor d_b = b.gradient->target();
  const Tensor d_c = c.gradient->target();
  const Tensor d_dt = dt.gradient->target();
  backward({d_x, d_b, d_c, d_dt, dt_bias.gradient_sum(), a_log.gradient_sum(), d.gradient_sum()});
  x.gradient->commit(d_x);
  b.gradient->commit(d_b);
  c.gradient->commit(d_c);
  dt.gradient->commit(d_dt);
}

Variable causal_conv(Tape& tape, const Variable& x, const Variable& weight, const Variable& bias,
                     std::span<const Index> starts, const Tensor& history) {
  ensure(!tape.recording() || !history.defined(), "causal_conv: no gradient flows through a history");
  Variable y = tape.output(x.value.sibling(x.value.rows(), x.value.columns()));
  kernels::causal_conv_forward({x.value, weight.value, bias.value, starts}, history, y.value);
  tape.record([x, weight, bias, starts, d_y = y.gradient] {
    const Tensor d_x = x.gradient->target();
    kernels::causal_conv_backward({x.value, weight.value, bias.value, starts}, d_y->take(), d_x, weight.gradient_sum(),
                                  bias.value.defined() ? bias.gradient_sum() : Tensor());
    x.gradient->commit(d_x);
  });
  return y;
}

Variable ssd_scan(Tape& tape, const ScanVariables& in, const kernels::ScanSettings& settings, const Tensor& carried) {
  ensure(!tape.recording() || !carried.defined(), "ssd_scan: no gradient flows through a carried state");
  const Tensor& x = in.x.value;
  const Index state_size = in.b.value.columns() / settings.groups;
  const Tensor states(kernels::scan_chunk_count(settings.starts, state_size), x.columns() * state_size, DType::fp32,
                      x.device());
  Variable y = tape.output(x.sibling(x.rows(), x.columns()));
  kernels::ssd_scan_forward(in.values(), settings, carried, states, y.value);
  tape.record([in, settings, states, d_y = y.gradient] {
    in.add_gradients([&](const kernels::ScanOperands& gradients) {
      kernels::ssd_scan_backward(in.values(), settings, states, d_y->take(),
                                 states.sibling(states.rows(), states.columns()), gradients);
    });
  });
  return y;
}

Variable gated_norm(Tape& tape, const Variable& x, const Variable& z, const Variable& weight, Index groups,
                    float epsilon) {
  Variable y = tape.output(x.value.sibling(x.value.rows(), x.value.columns()));
  kernels::gated_norm_forward({x.value, z.value, weight.value, groups, epsilon}, y.value);
  tape.record([x, z, weight, groups, epsilon, d_y = y.gradient] {
    const Tensor d_x = x.gradient->target();
    const Tensor d_z = z.gradient->target();
    kernels::gated_norm_backward({x.value, z.value, weight.value, groups, epsilon}, d_y->take(), d_x, d_z,
                                 weight.gradient_sum());
    x.gradient->commit(d_x);
    z.gradient->commit(d_z);
  });
  return y;
}

}  // namespace spantrain::ops
