#include "python/attention_passes.h"

#include <algorithm>

#include "kernels/elementwise/elementwise.h"
#include "kernels/range_attention/range_attention.h"
#include "kernels/span_combine/span_combine.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::inline python {
namespace {

Tensor ranges_of(const ops::QueryLayout& layout, const View& anchors) {
  Tensor ranges = layout.places.sibling(layout.places.rows(), 2 * (layout.heads + anchors.columns));
  kernels::key_ranges(layout.places, anchors, layout.heads, layout.window, ranges);
  return ranges;
}

Tensor scratch_like(const View& view) { return {view.rows, view.columns, view.dtype, view.device, Purpose::scratch}; }

// The heads of a position have the same anchors, so the search is much faster if it reads each key once for all of
// them. Where one head follows another, this puts them side by side, a block of positions at a time.
void search_heads_together(const ops::QueryLayout& layout, const AttentionTensors& in, const SavedTensors& saved,
                           Index length) {
  constexpr Index kBlock = 1024;
  const Index heads = in.q.rows / length;
  for (Index first = 0; first < length; first += kBlock) {
    const Range block{first, std::min(first + kBlock, length)};
    const auto side_by_side = [&](const View& all) {
      return Tensor(block.size(), heads * all.columns, all.dtype, all.device, Purpose::scratch);
    };
    const auto in_place = [&](const View& all, Index head) {
      return all.slice_rows({head * length + block.begin, head * length + block.end});
    };
    const auto in_block = [heads](const Tensor& own, Index head) {
      return own.slice_columns({own.columns() / heads * head, own.columns() / heads * (head + 1)});
    };
    const Tensor search_q = side_by_side(in.search_q);
    const Tensor anchors = side_by_side(saved.anchors);
    const Tensor scores = side_by_side(saved.scores);
    for (Index head = 0; head < heads; ++head) kernels::copy(in_place(in.search_q, head), in_block(search_q, head));
    kernels::span_search_forward({search_q, in.k, layout.head_dim}, layout.places.slice_rows(block), layout.offsets,
                                 anchors, scores);
    for (Index head = 0; head < heads; ++head) {
      kernels::copy(in_block(anchors, head), in_place(saved.anchors, head));
      kernels::copy(in_block(scores, head), in_place(saved.scores, head));
    }
  }
}

}  // namespace

void attention_forward(const ops::QueryLayout& layout, const AttentionTensors& in, const SavedTensors& saved, View out,
                       Index length) {
  if (in.q.rows > length && !saved.anchors.empty()) {
    search_heads_together(layout, in, saved, length);
  } else {
    kernels::span_search_forward({in.search_q, in.k, layout.head_dim}, layout.places, layout.offsets, saved.anchors,
                                 saved.scores);
  }
  const Tensor ranges = ranges_of(layout, saved.anchors);
  kernels::range_attention_forward({in.q, in.k, in.v, ranges, layout.head_dim}, saved.parts, saved.lse);
  kernels::span_combine_forward({saved.parts, saved.lse, saved.scores, layout.heads}, out);
}

void attention_backward(const ops::QueryLayout& layout, const AttentionTensors& in, const SavedTensors& saved,
                        View d_out, const AttentionTensors& gradients) {
  const Tensor weighted_lse = scratch_like(saved.lse);
  const Tensor row_term = scratch_like(saved.lse);
  const Tensor d_scores = scratch_like(saved.scores);
  kernels::span_combine_backward({saved.parts, saved.lse, saved.scores, layout.heads}, d_out, weighted_lse, row_term,
                                 d_scores);

  for (const View& sum : {gradients.k, gradients.v}) kernels::clear(sum);
  const Tensor ranges = ranges_of(layout, saved.anchors);
  const Tensor d_q_slots = scratch_like(saved.parts);
  kernels::range_attention_backward({in.q, in.k, in.v, ranges, layout.head_dim}, d_out, weighted_lse, row_term,
                                    {gradients.q, d_q_slots, gradients.k, gradients.v});
  kernels::span_search_backward({in.search_q, in.k, layout.head_dim}, saved.anchors, d_scores, gradients.search_q,
                                gradients.k);
}

}  // namespace spantrain::inline python
