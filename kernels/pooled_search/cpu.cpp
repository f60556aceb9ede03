#include <bit>

#include "kernels/pooled_search/pooling.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/pooled_search/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

// Adjacent queries mostly have the same key for an anchor. This many of them stay in the first-level cache.
constexpr Index kQueriesTogether = 16;

template <class Lanes>
HWY_INLINE Floats maximum(const Pooling& in, const BlockRun& run, Index column, Lanes lanes) {
  Floats largest = lanes.load(in.values.at(run, 0) + column);
  for (Index i = 1; i < run.count; ++i) largest = hn::Max(largest, lanes.load(in.values.at(run, i) + column));
  return largest;
}

// The backward pass of maximum(), which gave `largest`.
template <class Lanes>
HWY_INLINE void add_to_first_maximum(const Pooling& in, const BlockRun& run, Index column, Lanes lanes, Floats largest,
                                     Floats gradient, const BlockTables<float>& sums) {
  for (Index i = 0; i < run.count; ++i) {
    const auto is_largest = lanes.load(in.values.at(run, i) + column) == largest;
    float* sum = sums.at(run, i) + column;
    lanes.store(lanes.load(sum) + hn::IfThenElseZero(is_largest, gradient), sum);
    gradient = hn::IfThenZeroElse(is_largest, gradient);
  }
}

// Calls body(column, lanes) for the vectors of some columns.
template <class Body>
HWY_INLINE void for_each_vector_of(Range columns, const Body& body) {
  for_each_vector(columns.size(), [&](Index i, auto lanes) HWY_ATTR { body(columns.begin + i, lanes); });
}

// Columns do not depend on each other, so a task that owns some may walk the rows in order.
template <class Body>
void parallel_columns(const Pooling& in, const Body& body) {
  constexpr Index kColumns = 128;
  const Partition parts(ceil_div(in.width, kColumns), 16384 / (kColumns * std::max<Index>(in.rows, 1)));
  parallel_for(parts.size(), [&](Index part, int worker) HWY_ATTR {
    body(Range{parts[part].begin * kColumns, std::min(parts[part].end * kColumns, in.width)}, worker);
  });
}

// The highest level of the blocks that end with this row.
Index top_level(const Pooling& in, Index row) {
  return std::countr_zero(static_cast<std::uint64_t>(in.position(row) + 1));
}

void store_maximum(const Pooling& in, const BlockRun& run, Range columns, float* to) {
  for_each_vector_of(
      columns, [&](Index column, auto lanes) HWY_ATTR { lanes.store(maximum(in, run, column, lanes), to + column); });
}

void store_query(const Pooling& in, Index row, Range columns, float* to) {
  const BlockRun run = in.query_of(row);
  for_each_vector_of(columns, [&](Index column, auto lanes) HWY_ATTR {
    const Floats positive = hn::Max(zeros(), maximum(in, run, column, lanes));
    lanes.store(splat(in.query_scale) * positive * positive, to + column);
  });
}

// `scratch` has a row for each query, and one for the key.
void score_queries(const Pooling& in, Range rows, Rows<float> scratch, Rows<float> scores) {
  const Range columns{0, in.width};
  float* key = scratch[kQueriesTogether];
  for (Index row = rows.begin; row < rows.end; ++row) {
    std::fill_n(scores[row], in.anchors, -kInfinity);
    if (in.has_anchor(row, 0)) store_query(in, row, columns, scratch[row - rows.begin]);
  }
  BlockRun stored;
  for (Index a = 0; a < in.anchors; ++a) {
    for (Index row = rows.begin; row < rows.end; ++row) {
      if (!in.has_anchor(row, a)) continue;
      if (const BlockRun run = in.key_of(row, a); run != stored) store_maximum(in, stored = run, columns, key);
      scores[row][a] = dot(scratch[row - rows.begin], key, in.width);
    }
  }
}

// `scratch` has a row for the query, and one for its gradient.
void add_query_gradients(const Pooling& in, Index row, Range columns, const float* slopes, Rows<float> scratch,
                         const BlockTables<float>& sums) {
  if (std::all_of(slopes, slopes + in.anchors, [](float slope) { return slope == 0; })) return;
  float* query = scratch[0];
  float* d_query = scratch[1];
  store_query(in, row, columns, query);
  std::fill_n(d_query + columns.begin, columns.size(), 0.0F);
  for (Index a = 0; a < in.anchors && in.has_anchor(row, a); ++a) {
    if (slopes[a] == 0) continue;
    const BlockRun run = in.key_of(row, a);
    for_each_vector_of(columns, [&](Index column, auto lanes) HWY_ATTR {
      const Floats key = maximum(in, run, column, lanes);
      lanes.store(hn::MulAdd(splat(slopes[a]), key, lanes.load(d_query + column)), d_query + column);
      add_to_first_maximum(in, run, column, lanes, key, splat(slopes[a]) * lanes.load(query + column), sums);
    });
  }
  const BlockRun run = in.query_of(row);
  for_each_vector_of(columns, [&](Index column, auto lanes) HWY_ATTR {
    const Floats largest = maximum(in, run, column, lanes);
    const Floats slope = splat(2 * in.query_scale) * hn::Max(zeros(), largest);
    add_to_first_maximum(in, run, column, lanes, largest, slope * lanes.load(d_query + column), sums);
  });
}

void add_block_to_halves(const Pooling& in, const BlockRun& block, Range columns, const BlockTables<float>& sums) {
  for_each_vector_of(columns, [&](Index column, auto lanes) HWY_ATTR {
    add_to_first_maximum(in, block.halves(), column, lanes, lanes.load(in.values.at(block, 0) + column),
                         lanes.load(sums.at(block, 0) + column), sums);
  });
}

}  // namespace

void score_pooled(const PooledInputs& inputs, View scores) {
  const Pooling in(inputs);
  parallel_columns(in, [&](Range columns, int) HWY_ATTR {
    for (Index row = 0; row < in.rows; ++row) {
      for (Index level = 1; level <= top_level(in, row); ++level) {
        const BlockRun block = in.block_of(row, level);
        store_maximum(in, block.halves(), columns, in.values.at(block, 0));
      }
    }
  });
  if (scores.empty()) return;
  const WorkerTiles scratch(kQueriesTogether + 1, in.width);
  const auto all_scores = scores.as<float>();
  parallel_for(ceil_div(in.rows, kQueriesTogether), [&](Index task, int worker) HWY_ATTR {
    const Range rows{task * kQueriesTogether, std::min((task + 1) * kQueriesTogether, in.rows)};
    score_queries(in, rows, scratch[worker], all_scores);
  });
}

void score_pooled_backward(const PooledInputs& inputs, View d_scores, View d_tokens) {
  const Pooling in(inputs);
  const Scratch<> d_blocks(d_tokens.rows, in.width);
  const WorkerTiles scratch(2, in.width);
  const BlockTables<float> sums{d_tokens.as<float>(), d_blocks.rows()};
  const auto slopes = d_scores.as<float>();
  parallel_columns(in, [&](Range columns, int worker) HWY_ATTR {
    for (Index row = 0; row < d_tokens.rows; ++row) std::fill_n(d_blocks[row] + columns.begin, columns.size(), 0.0F);
    // From the end, since a block is read only by the queries and the larger blocks that end with it or later.
    for (Index row = in.rows - 1; row >= -in.past; --row) {
      if (row >= 0) add_query_gradients(in, row, columns, slopes[row], scratch[worker], sums);
      for (Index level = top_level(in, row); level > 0; --level)
        add_block_to_halves(in, in.block_of(row, level), columns, sums);
    }
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(score_pooled);
HWY_EXPORT(score_pooled_backward);

void pooled_search_forward(const PooledInputs& in, View scores) {
  SPANTRAIN_VECTORISED(in.tokens.device, score_pooled, in, scores);
}

void pooled_search_backward(const PooledInputs& in, View d_scores, View d_tokens) {
  const Buffer d_blocks = dry_run_scratch(in.tokens.device, in.blocks.size());
  SPANTRAIN_VECTORISED(in.tokens.device, score_pooled_backward, in, d_scores, d_tokens);
}

}  // namespace spantrain::kernels::cpu
#endif
