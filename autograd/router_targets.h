// The targets of a router loss: the spans that hold the needle, or those that dense attention reads.
#pragma once

#include <span>

#include "autograd/attention_ops.h"
#include "kernels/router_loss/router_loss.h"

namespace spantrain::ops {

// Rows `ids` [n, 1] of a table of any type.
Tensor rows_of(const Tensor& table, const Tensor& ids);

// See kernels::RouterTargets.
struct RouterTargets {
  RouterTargets(Index rows, Index heads, Index anchors, Device device)
      : log_merit(rows, heads * anchors, DType::fp32, device), weight(rows, heads, DType::fp32, device) {}
  kernels::RouterTargets views() const { return {log_merit, weight}; }

  Tensor log_merit;
  Tensor weight;
};

// For ranges as kernels::key_ranges writes them, with a needle for each row.
RouterTargets needle_targets(const Tensor& ranges, Index heads, std::span<const Range> needles);

// Computes the targets of the `distill` loss from dense attention, for the queries `rows` [n, 1] of `layout`. The
// layout must outlive this object.
class DenseTeacher {
 public:
  DenseTeacher(const Tensor& q, Tensor k, const QueryLayout& layout, const Tensor& rows);

  // The targets for those queries, given their places at one level and their anchors [n, H A].
  RouterTargets targets(const Tensor& places, const Tensor& anchors) const;

 private:
  Tensor log_sum_exp(const Tensor& ranges) const;

  Tensor q_;
  Tensor k_;
  const QueryLayout& layout_;
  Tensor dense_lse_;
  Tensor sink_lse_;
};

}  // namespace spantrain::ops
