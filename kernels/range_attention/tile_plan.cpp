#include "kernels/range_attention/tile_plan.h"

#include <array>
#include <numeric>
#include <utility>

namespace spantrain::kernels {
namespace {

// A bucket is a KV head, a last block of keys, and a length. Finer ones waste fewer keys but fill fewer tiles.
constexpr Index kEndBlock = 32;
constexpr Index kLengthBlock = 8;
constexpr int kDigitBits = 11;

Range hull(Range a, Range b) { return {std::min(a.begin, b.begin), std::max(a.end, b.end)}; }

Index work_of(const Tile& tile) { return round_up(tile.members.size(), 16) * (tile.keys.size() + 16); }

}  // namespace

TilePlan::TilePlan(const AttentionInputs& in)
    : ranges_(in.ranges.as<Index>()), row_slots_(in.ranges.columns / 2), entries_(2, in.ranges.rows * row_slots_) {
  const Index count = sort_into_buckets(in);
  const Index group_slots = row_slots_ / in.kv_heads();
  Index shortest = 0;
  for (Index place = 0; place < count; ++place) {
    const Member next = member(place);
    const Range read = keys(next);
    const Index kv_head = next.slot / group_slots;
    if (!tiles_.empty() && tiles_.back().kv_head == kv_head && tiles_.back().members.size() < kTileRanges) {
      Tile& tile = tiles_.back();
      shortest = std::min(shortest, read.size());
      if (hull(tile.keys, read).size() <= shortest + shortest / 8 + 2 * kEndBlock) {
        tile.keys = hull(tile.keys, read);
        ++tile.members.end;
        continue;
      }
    }
    tiles_.push_back({{place, place + 1}, read, kv_head});
    shortest = read.size();
  }
}

// A stable counting sort, a digit of the bucket's number at a time: its cost follows the ranges, not the keys, which
// keeps a decode step cheap.
Index TilePlan::sort_into_buckets(const AttentionInputs& in) {
  const Index ends = in.k.rows / kEndBlock + 2;
  const Index lengths = ends * kEndBlock / kLengthBlock;
  const Index group_slots = row_slots_ / in.kv_heads();
  sorted_ = entries_[0];
  Index count = 0;
  for (Index row = 0; row < in.ranges.rows; ++row) {
    for (Index slot = 0; slot < row_slots_; ++slot) {
      const Range read = keys({row, slot});
      if (read.empty()) continue;
      ensure(Range{0, in.k.rows}.holds(read), "range_attention: keys {} to {} of {}", read.begin, read.end, in.k.rows);
      const Index end = ceil_div(read.end, kEndBlock);
      const Index length = (end * kEndBlock - read.begin) / kLengthBlock;
      sorted_[count++] = {(slot / group_slots * ends + end) * lengths + length, row * row_slots_ + slot};
    }
  }

  Entry* spare = entries_[1];
  for (int shift = 0; (checked_product(in.kv_heads() * ends, lengths) >> shift) > 0; shift += kDigitBits) {
    const auto digit = [shift](const Entry& entry) { return (entry.bucket >> shift) & ((1 << kDigitBits) - 1); };
    std::array<Index, 1 << kDigitBits> next{};
    for (Index i = 0; i < count; ++i) ++next[digit(sorted_[i])];
    std::exclusive_scan(next.begin(), next.end(), next.begin(), Index{0});
    for (Index i = 0; i < count; ++i) spare[next[digit(sorted_[i])]++] = sorted_[i];
    std::swap(sorted_, spare);
  }
  return count;
}

std::vector<TileRun> TilePlan::runs(Index count) const {
  Index total = 0;
  for (const Tile& tile : tiles_) total += work_of(tile);
  const Index share = std::max<Index>(ceil_div(total, count), 8192);

  std::vector<TileRun> runs;
  Index done = 0;
  Index run_share = -1;
  for (Index i = 0; i < std::ssize(tiles_); ++i) {
    const Tile& tile = tiles_[i];
    // Keys that no tile reads would only pad the run's memory.
    const bool apart = !runs.empty() && tile.keys.begin > runs.back().keys.end;
    if (std::exchange(run_share, done / share) != done / share || runs.back().kv_head != tile.kv_head || apart) {
      runs.push_back({{i, i}, tile.keys, tile.kv_head});
    }
    runs.back().keys = hull(runs.back().keys, tile.keys);
    ++runs.back().tiles.end;
    done += work_of(tile);
  }
  return runs;
}

}  // namespace spantrain::kernels
