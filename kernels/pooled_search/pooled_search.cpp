#include "kernels/pooled_search/pooled_search.h"

#include "kernels/profile.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::kernels {
namespace {

void check_pooled_shapes(const PooledInputs& in, const View& scores) {
  ensure(in.query_window > 0 && in.places.rows <= in.tokens.rows,
         "pooled_search: {} queries of {} tokens each, among {}", in.places.rows, in.query_window, in.tokens.rows);
  expect_shape(in.blocks, in.tokens.rows, in.tokens.columns, "pooled_search: blocks");
  expect_shape(in.places, in.places.rows, kPlaceColumns, "pooled_search: places");
  expect_shape(in.cells, in.cells.rows, kCellColumns, "pooled_search: cells");
  expect_shape(scores, in.places.rows, in.cells.rows, "pooled_search: scores");
}

}  // namespace

void pooled_search_forward(const PooledInputs& in, View scores) {
  check_pooled_shapes(in, scores);
  count_bytes({in.tokens.slice_rows({0, in.places.rows}), in.blocks.slice_rows({0, in.places.rows}), scores});
  SPANTRAIN_DISPATCH(in.tokens.device, pooled_search_forward, in, scores);
}

void pooled_search_backward(const PooledInputs& in, View d_scores, View d_tokens) {
  check_pooled_shapes(in, d_scores);
  expect_shape(d_tokens, in.tokens.rows, in.tokens.columns, "pooled_search: d_tokens");
  count_bytes({in.tokens, in.blocks, d_scores, d_tokens});
  SPANTRAIN_DISPATCH(in.tokens.device, pooled_search_backward, in, d_scores, d_tokens);
}

}  // namespace spantrain::kernels
