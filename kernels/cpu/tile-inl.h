// Products and transposes of matrices that fit in cache, on one thread: the inner loops of attention and the scan.
#if defined(SPANTRAIN_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_TILE_INL_H
#undef SPANTRAIN_TILE_INL_H
#else
#define SPANTRAIN_TILE_INL_H
#endif

#include <span>

#include "kernels/cpu/vector-inl.h"

namespace spantrain::kernels::HWY_NAMESPACE {

// The left factor of a product. It is read an element at a time, so its layout is free and it is never packed.
struct Factor {
  const float* data;
  Index row_stride;
  Index depth_stride;
};

inline Factor as_is(Rows<const float> a) { return {a.data, a.stride, 1}; }
inline Factor transposed(Rows<const float> a) { return {a.data, 1, a.stride}; }

struct TileShape {
  Index rows;
  Index columns;
  Index depth;
};

// Two stretches of memory that the caller needs next. A product prefetches them a little at every step, which hides the
// wait behind its arithmetic; fetched in one go, they would stall it.
struct Upcoming {
  std::span<const float> first;
  std::span<const float> second;
};

inline std::span<const float> stretch(Rows<const float> matrix, Index rows) {
  return {matrix.data, static_cast<size_t>(rows * matrix.stride)};
}

// c [rows, columns] = a [rows, depth] b [depth, columns], or += with `accumulate`. Each element is summed in the order
// of depth, whatever the shape.
void tile_product(TileShape shape, Factor a, Rows<const float> b, Rows<float> c, bool accumulate = false,
                  const Upcoming& upcoming = {});

// to [columns, rows] = from [rows, columns]^T.
void transpose(Index rows, Index columns, Rows<const float> from, Rows<float> to);

// The same into scratch, with each row of `to` filled with zeros to a whole vector.
void transpose_padded(Index rows, Index columns, Rows<const float> from, Rows<float> to);

}  // namespace spantrain::kernels::HWY_NAMESPACE

#endif
