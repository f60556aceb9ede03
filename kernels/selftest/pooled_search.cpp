// Self-test of the kernels of a pooled search, of sinks and of shifted positions.
#include "kernels/pooled_search/pooled_search.h"

#include "kernels/merge_attention/merge_attention.h"
#include "kernels/selftest/comparison.h"
#include "kernels/span_search/geometry.h"
#include "kernels/span_search/span_search.h"
#include "kernels/top_anchors/top_anchors.h"

namespace spantrain::selftest {

void compare_pooled_search(Comparison& on, const AttentionSizes& sizes) {
  constexpr Index kRows = 71;
  constexpr Index kSinks = 4;
  const SpanGeometry geometry({.window = 24, .backward_factor = 3, .forward_factor = 1});
  Operand places{.rows = kRows, .columns = kernels::kPlaceColumns, .dtype = DType::int64};
  for (Index at = 0; at < kRows; ++at)
    places.indices.insert(places.indices.end(), {at, at, geometry.backward_reach(at), geometry.forward_reach(at)});
  Operand offsets{.columns = 1, .dtype = DType::int64, .indices = geometry.anchor_offsets(kRows - 1)};
  offsets.rows = std::ssize(offsets.indices);
  Operand cells{.rows = offsets.rows, .columns = kernels::kCellColumns, .dtype = DType::int64};
  for (const auto [offset, size, level] : geometry.anchor_cells(kRows - 1))
    cells.indices.insert(cells.indices.end(), {offset, size, level});

  const Operand tokens = on.draw_eighths(kRows, sizes.head_dim, DType::fp32);
  Operand blocks = on.draw_like(tokens);
  const auto inputs = [&] {
    return kernels::PooledInputs{on.input(tokens), on.updated(blocks), on.input(places), on.input(cells), 5};
  };
  Operand scores = blank(kRows, cells.rows);
  SPANTRAIN_COMPARE(on, pooled_search_forward, inputs(), on.output(scores));
  Operand anchors = blank(kRows, 2, DType::int64);
  Operand kept = blank(kRows, 2);
  SPANTRAIN_COMPARE(on, top_anchors_forward, on.input(places), on.input(offsets), on.input(scores), on.output(anchors),
                    on.output(kept));

  const Operand d_kept = on.draw_like(kept);
  Operand d_scores = on.draw_like(scores);
  Operand d_tokens = on.draw_like(tokens);
  SPANTRAIN_COMPARE(on, top_anchors_backward, on.input(places), on.input(offsets), on.input(anchors), on.input(d_kept),
                    on.updated(d_scores));
  SPANTRAIN_COMPARE(on, pooled_search_backward, inputs(), on.input(d_scores), on.updated(d_tokens));

  Operand ranges = blank(kRows, 2 * (1 + anchors.columns), DType::int64);
  Operand positions = blank(kRows, ranges.columns / 2, DType::int64);
  SPANTRAIN_COMPARE(on, key_ranges, on.input(places), on.input(anchors), 1, geometry.window(), on.output(ranges), 0,
                    kSinks);
  SPANTRAIN_COMPARE(on, shifted_positions, on.input(places), on.input(ranges), geometry.window(), on.output(positions));

  const Operand other_out = on.draw(kRows, sizes.head_dim, on.precision());
  const Operand other_lse = on.draw(kRows, 1, DType::fp32, 4);
  Operand out = on.draw_like(other_out);
  Operand lse = on.draw_like(other_lse);
  SPANTRAIN_COMPARE(on, merge_attention, on.input(other_out), on.input(other_lse), on.updated(out), on.updated(lse));
}

}  // namespace spantrain::selftest
