// Products of bf16 matrices that fit in cache, on one thread, with fp32 sums.
//
// The instructions behind them, vdpbf16ps and AMX's tdpbf16ps, work on 32-bit words that hold a *pair* of bf16.
// So a right factor is first packed as [depth / 2, columns, 2], with zeros up to whole pairs and whole vectors.
#if defined(SPANTRAIN_PAIR_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_PAIR_TILE_INL_H
#undef SPANTRAIN_PAIR_TILE_INL_H
#else
#define SPANTRAIN_PAIR_TILE_INL_H
#endif

#include "kernels/cpu/bf16-inl.h"
#include "kernels/cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// The left factor of a product. It is read a pair at a time, so only a pair's two elements must be adjacent.
struct PairFactor {
  const Bf16* data;
  Index row_stride;
  Index pair_stride;
};

// A plain matrix [rows, depth]. If the depth is odd, each row must be followed by a finite element.
inline PairFactor pairs_along_rows(Rows<const Bf16> a) { return {a.data, a.stride, 2}; }
// The transpose of a packed matrix.
inline PairFactor pairs_down_columns(Rows<const Bf16> packed) { return {packed.data, 2, packed.stride}; }

// Reinterprets float scratch as bf16 pairs, one for each float.
inline Rows<Bf16> room_for_pairs(Rows<float> scratch) {
  return {reinterpret_cast<Bf16*>(scratch.data), 2 * scratch.stride};
}

HWY_INLINE Words load_pairs(const Bf16* from) {
  Words pairs;
  hwy::CopyBytes<sizeof pairs>(from, &pairs);
  return pairs;
}

HWY_INLINE void store_pairs(Words pairs, Bf16* to) { hwy::CopyBytes<sizeof pairs>(&pairs, to); }

// The nearest bf16, in the upper half of each word. A tie goes away from zero, which saves most of the work.
HWY_INLINE Words nearest_bf16(Floats value) { return hn::BitCast(kWords, value) + hn::Set(kWords, 0x8000); }

// Pairs of the upper halves of two vectors' words.
HWY_INLINE Words pairs_of(Words even, Words odd) {
  return hn::OrAnd(hn::ShiftRight<16>(even), odd, hn::Set(kWords, 0xffff0000));
}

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
#else
using NativeDot = EmulatedDot;
#endif

// Rows that the caller needs next. A product prefetches a few of them before each of its blocks.
struct UpcomingRows {
  const std::byte* data = nullptr;
  Index rows = 0;
  Index row_bytes = 0;
  Index stride_bytes = 0;
};

template <class T>
UpcomingRows upcoming_rows(Rows<T> matrix, Index rows, Index columns) {
  constexpr Index kSize = sizeof(T);
  return {reinterpret_cast<const std::byte*>(matrix.data), rows, columns * kSize, matrix.stride * kSize};
}

// Fetches the upcoming rows in `steps` steps.
class RowFetcher {
 public:
  RowFetcher(const UpcomingRows& upcoming, Index steps)
      : left_(upcoming), pace_(ceil_div(upcoming.rows, std::max<Index>(steps, 1))) {}

  HWY_INLINE void step() {
    constexpr Index kCacheLine = 64;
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

// c [rows, columns] = a [rows, depth] b [depth, columns], or += with `accumulate`. b is packed, and c has room for
// whole vectors. Each element is summed in the order of depth, depth_step(path) terms at a time, whatever the shape.
void pair_product(Bf16Path path, TileShape shape, PairFactor a, Rows<const Bf16> b, Rows<float> c,
                  bool accumulate = false, const UpcomingRows& upcoming = {});

// The same on the paths that use AMX.
void amx_product(Bf16Path path, TileShape shape, PairFactor a, Rows<const Bf16> b, Rows<float> c, bool accumulate,
                 const UpcomingRows& upcoming);

// result = sums, or +=, rounded once.
template <class T>
void store_sums(Rows<const float> sums, Index rows, Index columns, Rows<T> result, bool accumulate) {
  for (Index row = 0; row < rows; ++row) {
    for_each_vector(columns, [accumulate, from = sums[row], to = result[row]](Index i, auto lanes) HWY_ATTR {
      store_floats(lanes, accumulate ? lanes.load(from + i) + load_floats(lanes, to + i) : lanes.load(from + i),
                   to + i);
    });
  }
}

// Packs from [depth, columns].
void pack_pairs(Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed);
// Packs the transpose of from [columns, depth].
void pack_transposed_pairs(Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed);

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
