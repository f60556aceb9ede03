#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/pair_tile.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/pair_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {
namespace {

// vdpbf16ps as its manual defines it: two fused steps, the upper element of each pair first.
struct EmulatedDot {
  static HWY_INLINE Floats add(Floats sum, Words a, Words b) {
    return hn::MulAdd(lower(a), lower(b), hn::MulAdd(upper(a), upper(b), sum));
  }
  static HWY_INLINE Floats lower(Words pairs) { return hn::BitCast(kFloats, hn::ShiftLeft<16>(pairs)); }
  static HWY_INLINE Floats upper(Words pairs) { return hn::BitCast(kFloats, pairs & hn::Set(kWords, 0xffff0000)); }
};

#if HWY_TARGET == HWY_AVX3
// Highway 1.0 has no target with this instruction, and its intrinsic cannot be inlined into a function without it.
struct NativeDot {
  static HWY_INLINE Floats add(Floats sum, Words a, Words b) {
    asm("vdpbf16ps %2, %1, %0" : "+v"(sum.raw) : "v"(a.raw), "v"(b.raw));
    return sum;
  }
};
constexpr int kPanelVectors = 4;
#else
using NativeDot = EmulatedDot;
constexpr int kPanelVectors = 2;
#endif

constexpr int kPanelRows = 6;
constexpr Index kCacheLine = 64;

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

// Fetches the upcoming rows in `steps` steps.
class RowFetcher {
 public:
  RowFetcher(const UpcomingRows& upcoming, Index steps)
      : left_(upcoming), pace_(ceil_div(upcoming.rows, std::max<Index>(steps, 1))) {}

  HWY_INLINE void step() {
    constexpr int kSecondLevelCache = 2;
    for (Index row = std::min(pace_, left_.rows); row > 0; --row, --left_.rows, left_.data += left_.stride_bytes) {
      for (Index at = 0; at < left_.row_bytes; at += kCacheLine)
        __builtin_prefetch(left_.data + at, 0, kSecondLevelCache);
    }
  }

 private:
  UpcomingRows left_;
  Index pace_;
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

// `count` elements, and zeros after them.
HWY_INLINE Words load_first_pairs(const Bf16* from, Index count) {
  Bf16 padded[2 * kLanes] = {};
  std::copy_n(from, count, padded);
  return load_pairs(padded);
}

// One row of a against kColumns rows of b.
template <class Dot, int kColumns>
HWY_INLINE void dots_of_row(Index depth, const Bf16* a, Rows<const Bf16> b, float* c) {
  Floats sums[kColumns];
#pragma GCC unroll 8
  for (Floats& sum : sums) sum = zeros();
  Index at = 0;
  for (; at + 2 * kLanes <= depth; at += 2 * kLanes) {
    const Words left = load_pairs(a + at);
#pragma GCC unroll 8
    for (Index i = 0; i < kColumns; ++i) {
      hwy::Prefetch(b[kColumns + i] + at);
      sums[i] = Dot::add(sums[i], left, load_pairs(b[i] + at));
    }
  }
#pragma GCC unroll 8
  for (Index i = 0; i < kColumns; ++i) {
    if (at < depth)
      sums[i] = Dot::add(sums[i], load_first_pairs(a + at, depth - at), load_first_pairs(b[i] + at, depth - at));
    c[i] = sum_of(sums[i]);
  }
}

template <class Dot, int kColumns = 4>
void dots_of_rows(TileShape shape, Rows<const Bf16> a, Rows<const Bf16> b, Rows<float> c) {
  for (; shape.columns >= kColumns; shape.columns -= kColumns, b = b.from(kColumns), c.data += kColumns) {
    for (Index row = 0; row < shape.rows; ++row) dots_of_row<Dot, kColumns>(shape.depth, a[row], b, c[row]);
  }
  if constexpr (kColumns > 1) dots_of_rows<Dot, 1>(shape, a, b, c);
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
  const Index vectors = ceil_div(shape.columns, kLanes);
  const PairOperands in{a, b, c, ceil_div(shape.depth, 2), accumulate};
  RowFetcher fetcher(upcoming, shape.rows / 8 * ceil_div(vectors, kPanelVectors));
  if (path == Bf16Path::emulated) return pair_panels<EmulatedDot>(shape.rows, vectors, in, fetcher);
  pair_panels<NativeDot>(shape.rows, vectors, in, fetcher);
}

void pair_dots(Bf16Path path, TileShape shape, Rows<const Bf16> a, Rows<const Bf16> b, Rows<float> c) {
  path == Bf16Path::emulated ? dots_of_rows<EmulatedDot>(shape, a, b, c) : dots_of_rows<NativeDot>(shape, a, b, c);
}

void pack_pairs(Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed) {
  for (Index step = 0; step + 1 < depth; step += 2) {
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
    for (Index step = 0; step < whole; step += kSteps)
      transpose_pairs(from.from(column, step), packed.from(step / 2, 2 * column));
    pack_rest(whole, depth, std::min(kLanes, columns - column), from.from(column), packed.from(0, 2 * column));
  }
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();
