#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/tile.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {
namespace {

// The widest block whose sums, with one row of b, stay in registers: 32 of them, or 16 on AVX2.
constexpr int kWidestBlock = HWY_TARGET == HWY_AVX2 || HWY_TARGET == HWY_SCALAR ? 2 : 4;
constexpr int kWidestBlockRows = 6;

struct FetchNothing {
  HWY_INLINE void step() {}
};

// Walks through both upcoming stretches in `steps` steps, of a cache line at most.
class FetchAhead {
 public:
  FetchAhead(const Upcoming& upcoming, Index steps)
      : first_(upcoming.first.data()),
        second_(upcoming.second.empty() ? first_ : upcoming.second.data()),
        first_pace_(std::min<Index>(ceil_div(std::ssize(upcoming.first), steps), 16)),
        second_pace_(std::min<Index>(ceil_div(std::ssize(upcoming.second), steps), 16)) {}

  HWY_INLINE void step() {
    constexpr int kSecondLevelCache = 2;
    __builtin_prefetch(first_, 0, kSecondLevelCache);
    __builtin_prefetch(second_, 0, kSecondLevelCache);
    first_ += first_pace_;
    second_ += second_pace_;
  }

 private:
  const float *first_, *second_;
  Index first_pace_, second_pace_;
};

struct Operands {
  Factor a;
  Rows<const float> b;
  Rows<float> c;
  bool accumulate;
};

template <int kRows, int kVectors, class Lanes, class Fetch>
HWY_INLINE void register_block(Index depth, Operands in, Lanes lanes, Fetch& fetch) {
  Floats sums[kRows][kVectors];
#pragma GCC unroll 32
  for (Index i = 0; i < Index{kRows} * kVectors; ++i) {
    sums[i / kVectors][i % kVectors] = in.accumulate ? lanes.load(in.c[i / kVectors] + i % kVectors * kLanes) : zeros();
  }
  for (; depth > 0; --depth, in.a.data += in.a.depth_stride, in.b.data += in.b.stride) {
    fetch.step();
    Floats right[kVectors];
#pragma GCC unroll 4
    for (Index v = 0; v < kVectors; ++v) right[v] = lanes.load(in.b.data + v * kLanes);
#pragma GCC unroll 8
    for (Index row = 0; row < kRows; ++row) {
      const Floats left = splat(in.a.data[row * in.a.row_stride]);
#pragma GCC unroll 4
      for (Index v = 0; v < kVectors; ++v) sums[row][v] = hn::MulAdd(left, right[v], sums[row][v]);
    }
  }
#pragma GCC unroll 32
  for (Index i = 0; i < Index{kRows} * kVectors; ++i) {
    lanes.store(sums[i / kVectors][i % kVectors], in.c[i / kVectors] + i % kVectors * kLanes);
  }
}

// All rows against kVectors of b's columns, which stay in the first-level cache.
template <int kVectors, int kRows = kVectors == kWidestBlock ? kWidestBlockRows : 8, class Lanes, class Fetch>
HWY_NOINLINE Fetch panel(Index rows, Index depth, const Operands& operands, Lanes lanes, Fetch resumed) {
  Operands in = operands;
  Fetch fetch = resumed;
  for (; rows >= kRows; rows -= kRows, in.a.data += kRows * in.a.row_stride, in.c = in.c.from(kRows)) {
    register_block<kRows, kVectors>(depth, in, lanes, fetch);
  }
  if constexpr (kRows > 1) {
    if (rows > 0) panel<kVectors, (kRows > 4 ? 4 : kRows / 2)>(rows, depth, Operands(in), lanes, FetchNothing{});
  }
  return fetch;
}

template <int kVectors, class Fetch>
HWY_INLINE void panels(TileShape shape, Operands in, Fetch fetch) {
  constexpr Index kWidth = kVectors * kLanes;
  for (; shape.columns >= kWidth; shape.columns -= kWidth, in.b.data += kWidth, in.c.data += kWidth) {
    fetch = panel<kVectors>(shape.rows, shape.depth, in, AllLanes{}, fetch);
  }
  if (shape.columns == 0) return;
  if constexpr (kVectors > 1) {
    panels<kVectors - 1>(shape, in, FetchNothing{});
  } else {
    panel<1>(shape.rows, shape.depth, in, FirstLanes{shape.columns}, FetchNothing{});
  }
}

#if HWY_TARGET == HWY_SCALAR
constexpr Index kSquare = 1;
HWY_INLINE void transpose_square(Rows<const float> from, Rows<float> to) { to[0][0] = from[0][0]; }
#else
constexpr Index kSquare = 4;
HWY_INLINE void transpose_square(Rows<const float> from, Rows<float> to) {
  const hn::Full128<float> tag;
  const auto row0 = hn::LoadU(tag, from[0]);
  const auto row1 = hn::LoadU(tag, from[1]);
  const auto row2 = hn::LoadU(tag, from[2]);
  const auto row3 = hn::LoadU(tag, from[3]);
  const auto even_low = hn::InterleaveLower(tag, row0, row2);
  const auto odd_low = hn::InterleaveLower(tag, row1, row3);
  const auto even_high = hn::InterleaveUpper(tag, row0, row2);
  const auto odd_high = hn::InterleaveUpper(tag, row1, row3);
  hn::StoreU(hn::InterleaveLower(tag, even_low, odd_low), tag, to[0]);
  hn::StoreU(hn::InterleaveUpper(tag, even_low, odd_low), tag, to[1]);
  hn::StoreU(hn::InterleaveLower(tag, even_high, odd_high), tag, to[2]);
  hn::StoreU(hn::InterleaveUpper(tag, even_high, odd_high), tag, to[3]);
}
#endif

}  // namespace

void tile_product(TileShape shape, Factor a, Rows<const float> b, Rows<float> c, bool accumulate,
                  const Upcoming& upcoming) {
  const Index steps = shape.rows / kWidestBlockRows * (shape.columns / (kWidestBlock * kLanes)) * shape.depth;
  if (upcoming.first.empty() || steps == 0) return panels<kWidestBlock>(shape, {a, b, c, accumulate}, FetchNothing{});
  panels<kWidestBlock>(shape, {a, b, c, accumulate}, FetchAhead(upcoming, steps));
}

void transpose(Index rows, Index columns, Rows<const float> from, Rows<float> to) {
  const Index square_rows = rows / kSquare * kSquare;
  const Index square_columns = columns / kSquare * kSquare;
  for (Index row = 0; row < square_rows; row += kSquare) {
    for (Index column = 0; column < square_columns; column += kSquare) {
      transpose_square(from.from(row, column), to.from(column, row));
    }
  }
  for (Index row = square_columns == columns ? square_rows : 0; row < rows; ++row) {
    for (Index column = row < square_rows ? square_columns : 0; column < columns; ++column) {
      to[column][row] = from[row][column];
    }
  }
}

void transpose_padded(Index rows, Index columns, Rows<const float> from, Rows<float> to) {
  if (rows % kLanes != 0) {
    for (Index column = 0; column < columns; ++column) store(zeros(), to[column] + rows / kLanes * kLanes);
  }
  transpose(rows, columns, from, to);
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();
