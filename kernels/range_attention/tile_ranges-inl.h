// Code shared by the CPU's fp32 and bf16 attention tiles. A tile's ranges lie along the lanes of a vector, so a block
// of scores is [keys, ranges]: keys are read where they are, and the softmax needs no sums across lanes.
#if defined(SPANTRAIN_TILE_RANGES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_TILE_RANGES_INL_H
#undef SPANTRAIN_TILE_RANGES_INL_H
#else
#define SPANTRAIN_TILE_RANGES_INL_H
#endif

#include <bit>
#include <cmath>

#include "kernels/cpu/vector-inl.h"
#include "kernels/range_attention/tile_plan.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// Blocks of keys start at multiples of this wherever the tile starts, so that a range's rounding is the same in any
// tile.
constexpr Index kBlockKeys = 64;
// A range's largest score before it has a key. It is finite, for blocks in which the range has none.
constexpr float kNoScore = -1e30F;

// The workers' scratch: matrices [*, ranges] and [*, D].
struct TileMemory {
  struct Heights {
    Index by_lane;
    Index by_row;
  };

  TileMemory(Heights heights, Index head_dim)
      : by_lane(heights.by_lane, kTileRanges), by_row(heights.by_row, head_dim) {}

  static Index floats(Heights heights, Index head_dim) {
    return WorkerTiles::floats(heights.by_lane, kTileRanges) + WorkerTiles::floats(heights.by_row, head_dim);
  }

  WorkerTiles by_lane;
  WorkerTiles by_row;
};

// The backward pass's arguments that have a row for each query.
struct QueryGradients {
  View d_out;
  Rows<const float> lse, row_term;
  Rows<float> d_q_slots;
};

// The ranges of one tile, and the blocks of keys that they read.
class TileRanges {
 protected:
  TileRanges(const AttentionInputs& in, const TilePlan& plan, const Tile& tile)
      : d_(in.head_dim), slots_(in.slots()), count_(tile.members.size()), keys_(tile.keys), common_(keys_) {
    for (Index i = 0; i < count_; ++i) {
      members_[i] = plan.member(tile.members.begin + i);
      const Range read = members_[i].keys();
      begins_[i] = static_cast<std::int32_t>(read.begin - keys_.begin);
      ends_[i] = static_cast<std::int32_t>(read.end - keys_.begin);
      common_ = {std::max(common_.begin, read.begin), std::min(common_.end, read.end)};
    }
  }

  Range block_from(Index key) const { return {key, std::min(round_up(key + 1, kBlockKeys), keys_.end)}; }

  Range keys_of(Index i) const { return members_[i].keys(); }

  // Member i's head of q or d_out.
  template <class T>
  T* head_of(Rows<T> matrix, Index i) const {
    return matrix[members_[i].row] + members_[i].slot / slots_ * d_;
  }

  // Member i's part of out or d_q_slots.
  template <class T>
  T* part_of(Rows<T> matrix, Index i) const {
    return matrix[members_[i].row] + members_[i].slot * d_;
  }

  template <class T>
  T& number_of(Rows<T> matrix, Index i) const {
    return matrix[members_[i].row][members_[i].slot];
  }

  // Sets a block's scores to -infinity where a key is outside a range.
  void mask(Range block, Rows<float> scores) const {
    if (common_.holds(block)) return;
    for (Index lane = 0; lane < count_; lane += kLanes) {
      const auto begin = hn::LoadU(kInts, begins_ + lane);
      const auto end = hn::LoadU(kInts, ends_ + lane);
      for (Index key = 0; key < block.size(); ++key) {
        const auto at = hn::Set(kInts, static_cast<std::int32_t>(block.begin - keys_.begin + key));
        const auto inside = hn::RebindMask(kFloats, hn::AndNot(at < begin, at < end));
        store(hn::IfThenElse(inside, load(scores[key] + lane), splat(-kInfinity)), scores[key] + lane);
      }
    }
  }

  static HWY_INLINE Floats largest_score(Rows<const float> scores, Index keys, Floats so_far) {
    Floats other = load(scores[keys - 1]);
    for (Index key = 0; key + 1 < keys; key += 2) {
      so_far = hn::Max(so_far, load(scores[key]));
      other = hn::Max(other, load(scores[key + 1]));
    }
    return hn::Max(so_far, other);
  }

  // Few factors differ from 1, and a branch for each range would often be mispredicted.
  void rescale_rows(const float* factors, Rows<float> sums) const {
    static_assert(kTileRanges <= 64 && kLanes <= 16);
    std::uint64_t changed = 0;
    for (Index lane = 0; lane < count_; lane += kLanes) {
      std::uint8_t bytes[8] = {};
      hn::StoreMaskBits(kFloats, hn::AndNot(load(factors + lane) == splat(1), hn::FirstN(kFloats, count_ - lane)),
                        bytes);
      changed |= std::uint64_t{bytes[0] + 256U * bytes[1]} << lane;
    }
    for (; changed != 0; changed &= changed - 1) {
      const Index i = std::countr_zero(changed);
      set_scaled(factors[i], sums[i], sums[i], d_);
    }
  }

  Index d_;
  Index slots_;
  Index count_;
  float scale_ = 1 / std::sqrt(static_cast<float>(d_));
  Range keys_;

 private:
  Range common_;  // keys that every range reads
  TilePlan::Member members_[kTileRanges];
  std::int32_t begins_[kTileRanges] = {};  // from keys_.begin
  std::int32_t ends_[kTileRanges] = {};
};

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
