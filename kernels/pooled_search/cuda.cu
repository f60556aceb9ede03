// A thread takes one column of one row, except for the scores, where a warp takes one anchor of one query. In the
// backward pass each block gathers its gradient from those that read it, so every sum has a fixed order.
#include <bit>

#include "kernels/cuda/block.cuh"
#include "kernels/cuda/runtime.cuh"
#include "kernels/cuda/sort.cuh"
#include "kernels/pooled_search/pooling.h"

namespace spantrain::kernels::cuda {
namespace {

struct PooledColumn {
  __device__ explicit PooledColumn(const Pooling& in)
      : row(thread_number() / in.width), column(thread_number() % in.width) {}

  Index row, column;
};

// Which of the run's blocks.
__device__ Index first_maximum(const Pooling& in, const BlockRun& run, Index column) {
  Index best = 0;
  for (Index i = 1; i < run.count; ++i) {
    if (in.values.at(run, i)[column] > in.values.at(run, best)[column]) best = i;
  }
  return best;
}

__device__ float pooled_maximum(const Pooling& in, const BlockRun& run, Index column) {
  return in.values.at(run, first_maximum(in, run, column))[column];
}

__global__ void pool_blocks(Pooling in, Index level) {
  const PooledColumn own(in);
  if (own.row >= in.rows || !in.ends_block(own.row, level)) return;
  const BlockRun block = in.block_of(own.row, level);
  in.values.at(block, 0)[own.column] = pooled_maximum(in, block.halves(), own.column);
}

__global__ void pool_queries(Pooling in, Rows<float> queries) {
  const PooledColumn own(in);
  if (own.row >= in.rows) return;
  const float largest = pooled_maximum(in, in.query_of(own.row), own.column);
  queries[own.row][own.column] = largest < 0 ? 0 : in.query_scale * largest * largest;
}

__global__ void score_cells(Pooling in, Rows<const float> queries, Rows<float> scores) {
  const Index row = warp_number() / in.anchors;
  const Index a = warp_number() % in.anchors;
  if (row >= in.rows) return;
  float sum = -kInfinity;
  if (in.has_anchor(row, a)) {
    const BlockRun run = in.key_of(row, a);
    sum = 0;
    for (Index column = lane(); column < in.width; column += kWarpSize)
      sum += queries[row][column] * pooled_maximum(in, run, column);
    sum = warp_sum(sum);
  }
  if (lane() == 0) scores[row][a] = sum;
}

struct PooledGradients {
  Rows<const float> queries, d_scores;
  Rows<float> d_maxima;  // of the maxima that the queries are made of
  BlockTables<float> sums;
};

__global__ void find_query_gradients(Pooling in, PooledGradients gradients) {
  const PooledColumn own(in);
  if (own.row >= in.rows) return;
  float d_query = 0;
  for (Index a = 0; a < in.anchors && in.has_anchor(own.row, a); ++a) {
    const float slope = gradients.d_scores[own.row][a];
    if (slope != 0) d_query += slope * pooled_maximum(in, in.key_of(own.row, a), own.column);
  }
  const float largest = pooled_maximum(in, in.query_of(own.row), own.column);
  gradients.d_maxima[own.row][own.column] = 2 * in.query_scale * fmaxf(largest, 0) * d_query;
}

// One column of one block, and the gradients of what it is the first maximum of.
struct BlockReaders {
  __device__ bool in_sequence(Index row) const { return row < in.rows && in.first_key(row) == block.first_key; }
  __device__ bool wins(const BlockRun& run) const { return run.first + first_maximum(in, run, column) == block.first; }

  // The rows whose key for anchor a may be made from the block.
  __device__ Range readers_at(Index a) const {
    const Index first = block.first_key + (block.first << block.level) + in.cells[a][kCellOffset] - in.past;
    return {first, first + (Index{1} << block.level) + in.cells[a][kCellSize] - 1};
  }

  __device__ float from_keys(Index a) const {
    const Range readers = readers_at(a);
    float sum = 0;
    for (Index row = readers.begin < 0 ? 0 : readers.begin; row < readers.end && in_sequence(row); ++row) {
      const float slope = gradients.d_scores[row][a];
      if (slope != 0 && in.has_anchor(row, a) && wins(in.key_of(row, a))) sum += slope * gradients.queries[row][column];
    }
    return sum;
  }

  __device__ float from_queries() const {
    float sum = 0;
    const Index first = block.row(0) - in.past;
    for (Index row = first < 0 ? 0 : first; row < first + in.query_window && in_sequence(row); ++row) {
      const float slope = gradients.d_maxima[row][column];
      if (slope != 0 && wins(in.query_of(row))) sum += slope;
    }
    return sum;
  }

  __device__ float from_larger_block() const {
    const BlockRun larger{block.first_key, block.level + 1, block.first / 2, 1};
    const bool complete = in_sequence(block.first_key + ((larger.first + 1) << larger.level) - 1 - in.past);
    return complete && wins(larger.halves()) ? gradients.sums.at(larger, 0)[column] : 0;
  }

  const Pooling& in;
  const PooledGradients& gradients;
  BlockRun block;
  Index column;
};

// After the level above.
__global__ void gather_block_gradients(Pooling in, PooledGradients gradients, Index level) {
  const PooledColumn own(in);
  const Index row = own.row - in.past;
  if (row >= in.rows || !in.ends_block(row, level)) return;
  const BlockReaders readers{in, gradients, in.block_of(row, level), own.column};
  float sum = readers.from_larger_block();
  const auto reaches_a_query = [&](int a) { return readers.readers_at(a).end > 0; };
  for (Index a = first_place(0, static_cast<int>(in.anchors), reaches_a_query);
       a < in.anchors && readers.readers_at(a).begin < in.rows; ++a) {
    if (in.cells[a][kCellLevel] == level) sum += readers.from_keys(a);
  }
  float& total = gradients.sums.at(readers.block, 0)[own.column];
  total = level == 0 ? total + sum + readers.from_queries() : sum;
}

Index block_levels(const PooledInputs& in) {
  return static_cast<Index>(std::bit_width(static_cast<std::uint64_t>(in.tokens.rows)));
}

}  // namespace

void pooled_search_forward(const PooledInputs& in, View scores) {
  const Pooling pooling(in);
  const Grid grid = a_thread_each(pooling.rows * pooling.width);
  for (Index level = 1; level < block_levels(in); ++level) launch(pool_blocks, grid, pooling, level);
  if (scores.empty()) return;
  const DeviceArray<float> queries(pooling.rows * pooling.width);
  launch(pool_queries, grid, pooling, {queries.data(), pooling.width});
  launch(score_cells, a_warp_each(scores.size()), pooling, {queries.data(), pooling.width}, scores.as<float>());
}

void pooled_search_backward(const PooledInputs& in, View d_scores, View d_tokens) {
  const Pooling pooling(in);
  const Grid grid = a_thread_each(pooling.rows * pooling.width);
  const DeviceArray<float> queries(pooling.rows * pooling.width);
  const DeviceArray<float> d_maxima(queries.size());
  const DeviceArray<float> d_blocks(d_tokens.size());
  const PooledGradients gradients{{queries.data(), pooling.width},
                                  d_scores.as<float>(),
                                  {d_maxima.data(), pooling.width},
                                  {d_tokens.as<float>(), {d_blocks.data(), pooling.width}}};
  launch(pool_queries, grid, pooling, {queries.data(), pooling.width});
  launch(find_query_gradients, grid, pooling, gradients);
  for (Index level = block_levels(in) - 1; level >= 0; --level)
    launch(gather_block_gradients, a_thread_each(d_tokens.size()), pooling, gradients, level);
}

}  // namespace spantrain::kernels::cuda
