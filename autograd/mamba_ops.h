// The differentiable ops of a Mamba-2 mixer. `starts` must outlive the backward pass. `history` and `carried` are
// undefined in training; in inference they are updated in place to include the new tokens. chunked_conv.h and
// chunked_scan.h have the ops whose state has a gradient.
#pragma once

#include <span>

#include "autograd/tape.h"
#include "kernels/ssd_scan/ssd_scan.h"

namespace spantrain::ops {

// The bias may be undefined.
Variable causal_conv(Tape& tape, const Variable& x, const Variable& weight, const Variable& bias,
                     std::span<const Index> starts, const Tensor& history);

struct ScanVariables {
  Variable x, b, c, dt, dt_bias, a_log, d;

  kernels::ScanOperands values() const;
  // `backward` treats its argument as ssd_scan_backward() treats `gradients`.
  void add_gradients(const std::function<void(const kernels::ScanOperands&)>& backward) const;
};

Variable ssd_scan(Tape& tape, const ScanVariables& in, const kernels::ScanSettings& settings, const Tensor& carried);

Variable gated_norm(Tape& tape, const Variable& x, const Variable& z, const Variable& weight, Index groups,
                    float epsilon);

}  // namespace spantrain::ops
