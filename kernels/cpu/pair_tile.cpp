#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/pair_tile.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/pair_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {
namespace {

constexpr int kPanelVectors = HWY_TARGET == HWY_AVX3 ? 4 : 2;
constexpr int kPanelRows = 6;

HWY_INLINE Words splat_pair(const Bf16* from) {
  std::uint32_t pair = 0;
  hwy::CopyBytes<sizeof pair>(from, &pair);
  return hn::Set(kWords, pair);
}

struct PairOperands {
  PairFactor a;
  Rows<const Bf16> b;
  Rows<float> c;
  Index pairs;
  bool accumulate;
};

template <class Dot, int kRows, int kVectors>
HWY_INLINE void pair_block(PairOperands in) {
  Floats sums[kRows][kVectors];
#pragma GCC unroll 32
  for (Index i = 0; i < Index{kRows} * kVectors; ++i)
    sums[i / kVectors][i % kVectors] = in.accumulate ? load(in.c[i / kVectors] + i % kVectors * kLanes) : zeros();
  do {
    Words right[kVectors];
#pragma GCC unroll 4
    for (Index v = 0; v < kVectors; ++v) right[v] = load_pairs(in.b.data + 2 * v * kLanes);
#pragma GCC unroll 8
    for (Index row = 0; row < kRows; ++row) {
      const Words left = splat_pair(in.a.data + row * in.a.row_stride);
#pragma GCC unroll 4
      for (Index v = 0; v < kVectors; ++v) sums[row][v] = Dot::add(sums[row][v], left, right[v]);
    }
    in.a.data += in.a.pair_stride;
    in.b.data += in.b.stride;
  } while (--in.pairs > 0);
#pragma GCC unroll 32
  for (Index i = 0; i < Index{kRows} * kVectors; ++i)
    store(sums[i / kVectors][i % kVectors], in.c[i / kVectors] + i % kVectors * kLanes);
}

// All rows against kVectors of b's columns.
template <class Dot, int kVectors, int kRows = kVectors == kPanelVectors ? kPanelRows : 8>
HWY_NOINLINE void pair_panel(Index rows, const PairOperands& operands, RowFetcher& fetcher) {
  PairOperands in = operands;
  for (; rows >= kRows; rows -= kRows, in.a.data += kRows * in.a.row_stride, in.c = in.c.from(kRows)) {
    fetcher.step();
    pair_block<Dot, kRows, kVectors>(in);
  }
  if constexpr (kRows > 1) {
    if (rows > 0) pair_panel<Dot, kVectors, (kRows > 4 ? 4 : kRows - 1)>(rows, PairOperands(in), fetcher);
  }
}

template <class Dot, int kVectors = kPanelVectors>
HWY_INLINE void pair_panels(Index rows, Index vectors, PairOperands in, RowFetcher& fetcher) {
  for (; vectors >= kVectors; vectors -= kVectors, in.b.data += 2 * kLanes * kVectors, in.c.data += kLanes * kVectors)
    pair_panel<Dot, kVectors>(rows, in, fetcher);
  if constexpr (kVectors > 1) pair_panels<Dot, kVectors - 1>(rows, vectors, in, fetcher);
}

#if HWY_TARGET == HWY_SCALAR
constexpr Index kTransposedPairs = 1;
HWY_INLINE void transpose_pairs(Rows<const Bf16> from, Rows<Bf16> to) { store_pairs(load_pairs(from[0]), to[0]); }
#else
constexpr Index kTransposedPairs = 4;

// Four pairs from every fourth row.
template <class Tag>
HWY_INLINE hn::Vec<Tag> load_quarters(Tag tag, Rows<const Bf16> from) {
  if constexpr (hn::MaxLanes(Tag()) == 4) {
    hn::Vec<Tag> pairs;
    hwy::CopyBytes<sizeof pairs>(from.data, &pairs);
    return pairs;
  } else {
    const hn::Half<Tag> half;
    return hn::Combine(tag, load_quarters(half, from.from(hn::MaxLanes(half))), load_quarters(half, from));
  }
}

// to [4, kLanes] = from [kLanes, 4]^T, in pairs.
HWY_INLINE void transpose_pairs(Rows<const Bf16> from, Rows<Bf16> to) {
  const Words row0 = load_quarters(kWords, from);
  const Words row1 = load_quarters(kWords, from.from(1));
  const Words row2 = load_quarters(kWords, from.from(2));
  const Words row3 = load_quarters(kWords, from.from(3));
  const Words even_low = hn::InterleaveLower(kWords, row0, row2);
  const Words odd_low = hn::InterleaveLower(kWords, row1, row3);
  const Words even_high = hn::InterleaveUpper(kWords, row0, row2);
  const Words odd_high = hn::InterleaveUpper(kWords, row1, row3);
  store_pairs(hn::InterleaveLower(kWords, even_low, odd_low), to[0]);
  store_pairs(hn::InterleaveUpper(kWords, even_low, odd_low), to[1]);
  store_pairs(hn::InterleaveLower(kWords, even_high, odd_high), to[2]);
  store_pairs(hn::InterleaveUpper(kWords, even_high, odd_high), to[3]);
}
#endif

// What transpose_pairs() leaves of up to a vector of columns: the steps of depth from `done` on.
void pack_rest(Index done, Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed) {
  for (Index step = done; step < depth; step += 2) store_pairs(hn::Zero(kWords), packed[step / 2]);
  for (Index column = 0; column < columns; ++column) {
    for (Index step = done; step < depth; ++step) packed[step / 2][2 * column + step % 2] = from[column][step];
  }
}

}  // namespace

void pair_product(Bf16Path path, TileShape shape, PairFactor a, Rows<const Bf16> b, Rows<float> c, bool accumulate,
                  const UpcomingRows& upcoming) {
  if (uses_amx(path)) return amx_product(path, shape, a, b, c, accumulate, upcoming);
  const Index vectors = ceil_div(shape.columns, kLanes);
  const PairOperands in{a, b, c, ceil_div(shape.depth, 2), accumulate};
  RowFetcher fetcher(upcoming, shape.rows / 8 * ceil_div(vectors, kPanelVectors));
  if (path == Bf16Path::emulated) return pair_panels<EmulatedDot>(shape.rows, vectors, in, fetcher);
  pair_panels<NativeDot>(shape.rows, vectors, in, fetcher);
}

void pack_pairs(Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed) {
  constexpr Index kStepsAhead = 16;
  for (Index step = 0; step + 1 < depth; step += 2) {
    prefetch(from[step + kStepsAhead], columns);
    prefetch(from[step + kStepsAhead + 1], columns);
    for_each_vector(
        columns, [even = from[step], odd = from[step + 1], to = packed[step / 2]](Index i, auto lanes) HWY_ATTR {
          store_pairs(load_halves(lanes, even + i) | hn::ShiftLeft<16>(load_halves(lanes, odd + i)), to + 2 * i);
        });
  }
  if (depth % 2 == 0) return;
  for_each_vector(columns, [&](Index i, auto lanes) HWY_ATTR {
    store_pairs(load_halves(lanes, from[depth - 1] + i), packed[depth / 2] + 2 * i);
  });
}

void pack_transposed_pairs(Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed) {
  constexpr Index kSteps = 2 * kTransposedPairs;
  for (Index column = 0; column < columns; column += kLanes) {
    const Index whole = column + kLanes <= columns ? depth / kSteps * kSteps : 0;
    for (Index step = 0; step < whole; step += kSteps) {
      // Every few steps use up a cache line of each row, and fetch that line of each of the next rows.
      constexpr Index kLineSteps = 32;
      for (Index i = step % kLineSteps * kLanes / kLineSteps; i < (step % kLineSteps + kSteps) * kLanes / kLineSteps;
           ++i)
        hwy::Prefetch(from[column + kLanes + i] + step);
      transpose_pairs(from.from(column, step), packed.from(step / 2, 2 * column));
    }
    pack_rest(whole, depth, std::min(kLanes, columns - column), from.from(column), packed.from(0, 2 * column));
  }
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();
