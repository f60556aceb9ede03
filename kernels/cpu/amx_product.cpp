// pair_product() on AMX. A packed right factor already has the layout that AMX wants.
#include <cstring>

#include "kernels/cpu/amx.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/amx_product.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/pair_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {
namespace {

// Registers 0 to 3 hold two by two tiles of sums, 4 and 5 their left factors, and 6 and 7 their right factors.
constexpr Index kBlockSide = 2 * kAmxSide;
constexpr Index kSlabPairs = 128;
constexpr Index kTileRowBytes = kAmxSide * kAmxWordBytes;

// A matrix of words. Byte is std::byte, with or without const.
template <class Byte>
struct WordMatrix {
  Byte* data;
  Index stride;  // in bytes
  Index rows;
  Index columns;

  // The square of that side from this place on, or as much of it as there is.
  WordMatrix part(Index row, Index column, Index side) const {
    return {data + row * stride + column * kAmxWordBytes, stride, std::min(side, rows - row),
            std::min(side, columns - column)};
  }
  WordMatrix tile(Index row, Index column) const { return part(row, column, kAmxSide); }
  bool is_whole_tile() const { return rows == kAmxSide && columns == kAmxSide; }
};

using WordFactor = WordMatrix<const std::byte>;
using WordSums = WordMatrix<std::byte>;

// Configuring the registers for each ragged edge would be slow, so an edge goes through a copy that is padded with
// zeros.
template <int kTile, class Amx, class Byte>
HWY_INLINE void load_tile(Amx& amx, const WordMatrix<Byte>& from) {
  if (from.is_whole_tile()) return amx.template load<kTile>(from.data, from.stride);
  alignas(64) AmxTile padded{};
  for (Index row = 0; row < from.rows; ++row)
    std::memcpy(padded[row].data(), from.data + row * from.stride, from.columns * kAmxWordBytes);
  amx.template load<kTile>(reinterpret_cast<const std::byte*>(&padded), kTileRowBytes);
}

template <int kTile, class Amx>
HWY_INLINE void store_tile(Amx& amx, const WordSums& to) {
  if (to.is_whole_tile()) return amx.template store<kTile>(to.data, to.stride);
  alignas(64) AmxTile padded;
  amx.template store<kTile>(reinterpret_cast<std::byte*>(&padded), kTileRowBytes);
  for (Index row = 0; row < to.rows; ++row)
    std::memcpy(to.data + row * to.stride, padded[row].data(), to.columns * kAmxWordBytes);
}

// Calls body(register's number as a constant, tile) for the tiles of a block of sums.
template <class Body>
HWY_INLINE void for_each_tile(const WordSums& block, const Body& body) {
  const bool wide = block.columns > kAmxSide;
  const bool tall = block.rows > kAmxSide;
  body(std::integral_constant<int, 0>(), block.tile(0, 0));
  if (wide) body(std::integral_constant<int, 1>(), block.tile(0, kAmxSide));
  if (tall) body(std::integral_constant<int, 2>(), block.tile(kAmxSide, 0));
  if (tall && wide) body(std::integral_constant<int, 3>(), block.tile(kAmxSide, kAmxSide));
}

// block = a b, or +=, where the block starts at `column` of b.
template <class Amx>
HWY_INLINE void multiply_amx_block(Amx& amx, const WordFactor& a, const WordFactor& b, Index column,
                                   const WordSums& block, bool accumulate) {
  for_each_tile(block, [&](auto number, const WordSums& tile) HWY_ATTR {
    constexpr int kTile = decltype(number)::value;
    accumulate ? load_tile<kTile>(amx, tile) : amx.template zero<kTile>();
  });
  const bool wide = block.columns > kAmxSide;
  for (Index pair = 0; pair < a.columns; pair += kAmxSide) {
    load_tile<4>(amx, a.tile(0, pair));
    load_tile<6>(amx, b.tile(pair, column));
    amx.template add_product<0, 4, 6>();
    if (wide) {
      load_tile<7>(amx, b.tile(pair, column + kAmxSide));
      amx.template add_product<1, 4, 7>();
    }
    if (block.rows <= kAmxSide) continue;
    load_tile<5>(amx, a.tile(kAmxSide, pair));
    amx.template add_product<2, 5, 6>();
    if (wide) amx.template add_product<3, 5, 7>();
  }
  for_each_tile(block,
                [&](auto number, const WordSums& tile) HWY_ATTR { store_tile<decltype(number)::value>(amx, tile); });
}

// Some rows and pairs of a left factor. AMX wants a row's pairs side by side: if they are not, they are copied to
// `room`.
WordFactor left_panel(PairFactor a, Range rows, Range pairs, float* room) {
  const Bf16* first = a.data + rows.begin * a.row_stride + pairs.begin * a.pair_stride;
  if (a.pair_stride == 2)
    return {reinterpret_cast<const std::byte*>(first), 2 * a.row_stride, rows.size(), pairs.size()};
  const Index stride = round_up(pairs.size(), kAmxSide);
  transpose(pairs.size(), rows.size(), {reinterpret_cast<const float*>(first), a.pair_stride / 2}, {room, stride});
  return {reinterpret_cast<const std::byte*>(room), stride * kAmxWordBytes, rows.size(), pairs.size()};
}

template <class Amx>
void multiply_on_amx(TileShape shape, PairFactor a, Rows<const Bf16> b, Rows<float> c, bool accumulate,
                     const UpcomingRows& upcoming) {
  Amx amx;
  alignas(64) float room[kBlockSide * kSlabPairs];
  const Index all_pairs = ceil_div(shape.depth, 2);
  const Index columns = round_up(shape.columns, kLanes);
  const WordSums sums{reinterpret_cast<std::byte*>(c.data), c.stride * kAmxWordBytes, shape.rows, columns};
  RowFetcher fetcher(upcoming, ceil_div(shape.rows, kBlockSide) * ceil_div(columns, kBlockSide));
  for (Index pair = 0; pair < all_pairs; pair += kSlabPairs) {
    const Range pairs{pair, std::min(pair + kSlabPairs, all_pairs)};
    const WordFactor right{reinterpret_cast<const std::byte*>(b[pair]), 2 * b.stride, pairs.size(), columns};
    for (Index row = 0; row < shape.rows; row += kBlockSide) {
      const WordFactor left = left_panel(a, {row, std::min(row + kBlockSide, shape.rows)}, pairs, room);
      for (Index column = 0; column < columns; column += kBlockSide) {
        fetcher.step();
        multiply_amx_block(amx, left, right, column, sums.part(row, column, kBlockSide), accumulate || pair > 0);
      }
    }
  }
}

}  // namespace

void amx_product(Bf16Path path, TileShape shape, PairFactor a, Rows<const Bf16> b, Rows<float> c, bool accumulate,
                 const UpcomingRows& upcoming) {
  if (path == Bf16Path::amx) return multiply_on_amx<NativeAmx>(shape, a, b, c, accumulate, upcoming);
  multiply_on_amx<EmulatedAmx>(shape, a, b, c, accumulate, upcoming);
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();
