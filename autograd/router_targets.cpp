#include "autograd/router_targets.h"

#include "kernels/embedding/embedding.h"
#include "kernels/merge_attention/merge_attention.h"
#include "kernels/range_attention/range_attention.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::ops {

Tensor rows_of(const Tensor& table, const Tensor& ids) {
  Tensor picked = table.sibling(ids.rows(), table.columns());
  kernels::embedding_forward(table, ids, picked);
  return picked;
}

RouterTargets needle_targets(const Tensor& ranges, Index heads, std::span<const Range> needles) {
  std::vector<Index> table;
  for (const Range needle : needles) table.insert(table.end(), {needle.begin, needle.end});
  RouterTargets targets(ranges.rows(), heads, ranges.columns() / (2 * heads) - 1, ranges.device());
  kernels::needle_targets(ranges, Tensor::of_indices(table, 2, ranges.device()), targets.views());
  return targets;
}

DenseTeacher::DenseTeacher(const Tensor& q, Tensor k, const QueryLayout& layout, const Tensor& rows)
    : q_(rows_of(q, rows)), k_(std::move(k)), layout_(layout) {
  const Tensor everything = rows.sibling(rows.rows(), 2 * layout.heads);
  kernels::key_ranges(rows_of(layout.places, rows), {}, layout.heads, k_.rows(), everything);
  dense_lse_ = log_sum_exp(everything);
  if (layout.sinks > 0) sink_lse_ = log_sum_exp(rows_of(layout.sink_ranges, rows));
}

Tensor DenseTeacher::log_sum_exp(const Tensor& ranges) const {
  Tensor lse(ranges.rows(), ranges.columns() / 2, DType::fp32, q_.device());
  kernels::range_attention_forward({q_, k_, k_, ranges, layout_.head_dim}, {}, lse);
  return lse;
}

RouterTargets DenseTeacher::targets(const Tensor& places, const Tensor& anchors) const {
  const Index each = anchors.columns() / layout_.heads;
  const Tensor lse = log_sum_exp(layout_.attended_ranges(places, anchors));
  if (sink_lse_.defined()) {  // the sinks need no search, so they count as a part of the window
    const Index count = sink_lse_.size();
    kernels::merge_attention({}, sink_lse_.reshaped(count, 1), {}, lse.reshaped(count, 1 + each).slice_columns({0, 1}));
  }
  RouterTargets targets(anchors.rows(), layout_.heads, each, anchors.device());
  kernels::distill_targets(lse, dense_lse_, targets.views());
  return targets;
}

}  // namespace spantrain::ops
