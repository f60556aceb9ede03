// The scan's matrix products, in fp32 and in bf16. A factor is first *prepared*, which for bf16 rounds and packs it
// into `room`, and for fp32 mostly leaves it where it is. Sums are fp32, and their rows have room for whole vectors.
#if defined(SPANTRAIN_SCAN_PRODUCTS_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_SCAN_PRODUCTS_INL_H
#undef SPANTRAIN_SCAN_PRODUCTS_INL_H
#else
#define SPANTRAIN_SCAN_PRODUCTS_INL_H
#endif

#include "kernels/cpu/pair_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// Each function that prepares a factor takes the rows and columns of `from`, as it is stored.
struct Fp32Products {
  using Element = float;
  using Right = Rows<const float>;

  static Factor left(Index, Index, Rows<const float> from, Rows<float>) { return as_is(from); }
  static Factor left_transposed(Index, Index, Rows<const float> from, Rows<float>) { return transposed(from); }
  static Right right(Index, Index, Rows<const float> from, Rows<float>) { return from; }

  static Right right_transposed(Index rows, Index columns, Rows<const float> from, Rows<float> room) {
    transpose_padded(rows, columns, from, room);
    return room;
  }

  // Each row times its weight.
  static Right right_scaled(Index rows, Index columns, Rows<const float> from, const float* weights, Rows<float> room) {
    for (Index row = 0; row < rows; ++row) set_scaled(weights[row], from[row], room[row], columns);
    return room;
  }

  // A right factor without its first steps of depth, of which there is an even number.
  static Right past(Right factor, Index steps) { return factor.from(steps); }

  // `upcoming` is prefetched meanwhile.
  static void multiply(TileShape shape, Factor a, Right b, Rows<float> c, bool accumulate = false,
                       std::span<const float> upcoming = {}) {
    tile_product(shape, a, b, c, accumulate, {upcoming, {}});
  }
};

// As on a GPU's tensor cores, states and mixing weights are rounded to bf16 for a product, and stay fp32 otherwise. The
// head size and the state size must be even.
struct Bf16Products {
  using Element = Bf16;
  using Right = Rows<const Bf16>;

  static PairFactor left(Index, Index, Rows<const Bf16> from, Rows<float>) { return pairs_along_rows(from); }

  static PairFactor left(Index rows, Index columns, Rows<const float> from, Rows<float> room) {
    const Rows<Bf16> rounded = room_for_pairs(room);
    for (Index row = 0; row < rows; ++row) {
      for_each_vector(columns, [values = from[row], to = rounded[row]](Index i, auto lanes) HWY_ATTR {
        store_halves(AllLanes{}, hn::ShiftRight<16>(nearest_bf16(lanes.load(values + i))), to + i);
      });
      if (columns % 2 != 0) rounded[row][columns] = {};
    }
    return pairs_along_rows(rounded);
  }

  template <class From>
  static PairFactor left_transposed(Index rows, Index columns, From from, Rows<float> room) {
    return pairs_down_columns(right(rows, columns, from, room));
  }

  static Right right(Index rows, Index columns, Rows<const Bf16> from, Rows<float> room) {
    pack_pairs(rows, columns, from, room_for_pairs(room));
    return room_for_pairs(room);
  }

  static Right right(Index rows, Index columns, Rows<const float> from, Rows<float> room) {
    return packed(rows, columns, room,
                  [from](Index row, Index i, auto lanes) HWY_ATTR { return lanes.load(from[row] + i); });
  }

  static Right right_transposed(Index rows, Index columns, Rows<const Bf16> from, Rows<float> room) {
    pack_transposed_pairs(columns, rows, from, room_for_pairs(room));
    return room_for_pairs(room);
  }

  static Right right_scaled(Index rows, Index columns, Rows<const Bf16> from, const float* weights, Rows<float> room) {
    return packed(rows, columns, room, [from, weights](Index row, Index i, auto lanes) HWY_ATTR {
      return splat(weights[row]) * load_floats(lanes, from[row] + i);
    });
  }

  static Right past(Right factor, Index steps) { return factor.from(steps / 2); }

  void multiply(TileShape shape, PairFactor a, Right b, Rows<float> c, bool accumulate = false,
                std::span<const float> upcoming = {}) const {
    constexpr Index kLineFloats = 16;
    pair_product(path, shape, a, b, c, accumulate,
                 upcoming_rows(Rows<const float>{upcoming.data(), kLineFloats}, std::ssize(upcoming) / kLineFloats,
                               kLineFloats));
  }

  Bf16Path path;

 private:
  // Rounds and packs the matrix whose vectors value_at(row, i, lanes) gives.
  template <class ValueAt>
  static HWY_INLINE Right packed(Index rows, Index columns, Rows<float> room, const ValueAt& value_at) {
    const Rows<Bf16> pairs = room_for_pairs(room);
    for (Index row = 0; row < rows; row += 2) {
      for_each_vector(columns, [=, to = pairs[row / 2]](Index i, auto lanes) HWY_ATTR {
        const Floats odd = row + 1 < rows ? value_at(row + 1, i, lanes) : zeros();
        store_pairs(pairs_of(nearest_bf16(value_at(row, i, lanes)), nearest_bf16(odd)), to + 2 * i);
      });
    }
    return pairs;
  }
};

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
