// Products of bf16 matrices that fit in cache, on one thread, with fp32 sums.
//
// The instruction behind them, vdpbf16ps, takes two steps of depth at once: each 32-bit lane holds a *pair* of bf16.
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

// c [rows, columns] = a [rows, depth] b [depth, columns], or += with `accumulate`. b is packed, and c has room for
// whole vectors. Each element is summed in the order of depth, whatever the shape.
void pair_product(Bf16Path path, TileShape shape, PairFactor a, Rows<const Bf16> b, Rows<float> c,
                  bool accumulate = false, const UpcomingRows& upcoming = {});

// c [rows, columns] = a [rows, depth] b [columns, depth]^T, with nothing packed: for so few rows that reading b is most
// of the work.
void pair_dots(Bf16Path path, TileShape shape, Rows<const Bf16> a, Rows<const Bf16> b, Rows<float> c);

// Packs from [depth, columns].
void pack_pairs(Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed);
// Packs the transpose of from [columns, depth].
void pack_transposed_pairs(Index depth, Index columns, Rows<const Bf16> from, Rows<Bf16> packed);

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
