// Finds the stored rows whose maximum makes a pooled query, key or block. Shared by the CPU and CUDA kernels.
#pragma once

#include <cmath>

#include "kernels/pooled_search/pooled_search.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::kernels {

// `count` adjacent blocks of 2^level tokens, in the sequence whose first token is in row `first_key`. A block of level
// 0 is a token.
struct BlockRun {
  Index first_key = 0;
  Index level = 0;
  Index first = 0;  // the number of the first block
  Index count = 0;

  // Where block first + i is stored.
  constexpr Index row(Index i) const {
    return first_key + ((first + i) << level) + (level == 0 ? 0 : (Index{1} << (level - 1)) - 1);
  }
  // Of the first block.
  constexpr BlockRun halves() const { return {first_key, level - 1, 2 * first, 2}; }
  constexpr bool operator==(const BlockRun&) const = default;
};

// The values of tokens and of blocks, or the gradients of both.
template <class T>
struct BlockTables {
  Rows<T> tokens, blocks;

  constexpr T* at(const BlockRun& run, Index i) const { return (run.level == 0 ? tokens : blocks)[run.row(i)]; }
};

// Typed views of the inputs. A `row` is the index of a query; the `past` tokens before the first query have negative
// ones.
struct Pooling {
  explicit Pooling(const PooledInputs& in)
      : values{in.tokens.as<float>(), in.blocks.as<float>()},
        places(in.places.as<Index>()),
        cells(in.cells.as<Index>()),
        rows(in.places.rows),
        past(in.tokens.rows - rows),
        width(in.tokens.columns),
        anchors(in.cells.rows),
        query_window(in.query_window),
        dense_below(in.dense_below),
        query_scale(1 / std::sqrt(static_cast<float>(width))) {}

  constexpr Index position(Index row) const { return row < 0 ? past + row : places[row][kPosition]; }
  constexpr Index first_key(Index row) const { return row < 0 ? 0 : places[row][kOwnKey] - position(row); }

  constexpr bool ends_block(Index row, Index level) const { return (position(row) + 1) % (Index{1} << level) == 0; }
  constexpr BlockRun block_of(Index row, Index level) const {
    return {first_key(row), level, position(row) >> level, 1};
  }

  constexpr BlockRun query_of(Index row) const {
    const Index count = position(row) < query_window ? position(row) + 1 : query_window;
    return {first_key(row), 0, position(row) + 1 - count, count};
  }

  constexpr bool has_anchor(Index row, Index a) const {
    return position(row) >= cells[a][kCellOffset] && position(row) >= dense_below;
  }

  constexpr BlockRun key_of(Index row, Index a) const {
    const Index level = cells[a][kCellLevel];
    const Index anchor = position(row) - cells[a][kCellOffset];
    const Index first = anchor < cells[a][kCellSize] ? 0 : (anchor + 1 - cells[a][kCellSize]) >> level;
    return {first_key(row), level, first, (anchor >> level) - first + 1};
  }

  BlockTables<float> values;
  Rows<const Index> places, cells;
  Index rows, past, width, anchors, query_window, dense_below;
  float query_scale;
};

}  // namespace spantrain::kernels
