#include "autograd/pooled_search.h"

#include "autograd/basic_ops.h"
#include "autograd/repeat.h"
#include "kernels/embedding/embedding.h"
#include "kernels/pooled_search/pooled_search.h"
#include "kernels/top_anchors/top_anchors.h"

namespace spantrain::ops {
namespace {

Tensor cell_table(const QueryLayout& layout) {
  std::vector<Index> table;
  for (const auto [offset, size, level] : layout.cells) table.insert(table.end(), {offset, size, level});
  return Tensor::of_indices(table, kernels::kCellColumns, layout.places.device());
}

}  // namespace

SharedSearch pooled_search(Tape& tape, const Variable& projected, const Tensor& blocks, const QueryLayout& layout,
                           std::vector<Range> query_rows, Index query_window) {
  const Index rows = layout.places.rows();
  const Tensor cells = cell_table(layout);
  const kernels::PooledInputs in{projected.value, blocks, layout.places, cells, query_window, layout.dense_below};
  const Variable all_scores = tape.output(blocks.sibling(rows, cells.rows()));
  kernels::pooled_search_forward(in, all_scores.value);  // even without anchors: later tokens need the blocks
  if (layout.top_k == 0) return {};

  SharedSearch search{all_scores, layout.places.sibling(rows, layout.top_k),
                      tape.output(blocks.sibling(rows, layout.top_k))};
  kernels::top_anchors_forward(layout.places, layout.offsets, all_scores.value, search.anchors, search.scores.value);
  tape.record([projected, blocks, cells, query_rows = std::move(query_rows), query_window,
               dense_below = layout.dense_below, places = layout.places, offsets = layout.offsets,
               anchors = search.anchors, d_kept = search.scores.gradient, d_all = all_scores.gradient] {
    const Tensor d_scores = d_all->take();
    kernels::top_anchors_backward(places, offsets, anchors, d_kept->take(), d_scores);
    Range queries;
    for (const Range tokens : query_rows) {
      queries = {queries.end, queries.end + tokens.size()};
      const Range so_far{0, tokens.end};
      kernels::pooled_search_backward({projected.value.slice_rows(so_far), blocks.slice_rows(so_far),
                                       places.slice_rows(queries), cells, query_window, dense_below},
                                      d_scores.slice_rows(queries), projected.gradient->sum().slice_rows(so_far));
    }
  });
  return search;
}

SharedSearch pick_rows(Tape& tape, const SharedSearch& search, std::span<const Index> rows) {
  if (!search.anchors.defined()) return {};
  const Tensor ids = Tensor::of_indices(rows, 1, search.anchors.device());
  const Tensor anchors = search.anchors.sibling(ids.rows(), search.anchors.columns());
  kernels::embedding_forward(search.anchors, ids, anchors);
  return {pick_rows(tape, search.all_scores, ids), anchors, pick_rows(tape, search.scores, ids)};
}

Routing route(Tape& tape, const SharedSearch& search, const QueryLayout& layout) {
  if (layout.top_k == 0) return Routing(layout);
  const Index spans = search.anchors.columns();
  return Routing(layout, repeat_columns(search.anchors, spans, layout.heads),
                 repeat_columns(tape, search.scores, spans, layout.heads));
}

}  // namespace spantrain::ops
