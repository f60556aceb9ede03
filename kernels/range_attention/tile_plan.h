// Gathers ranges that read nearly the same keys into tiles, which the CPU kernel treats as dense products.
#pragma once

#include <cstdint>
#include <vector>

#include "kernels/cpu/scratch.h"
#include "kernels/range_attention/range_attention.h"

namespace spantrain::kernels {

constexpr Index kTileRanges = 64;
constexpr Index kLeastRunWork = 8192;  // ranges times keys

struct Tile {
  Range members;  // places in the sorted order
  Range keys;     // all keys that those ranges read
  Index kv_head;
};

// Adjacent tiles of one KV head, which one worker takes in order.
struct TileRun {
  Range tiles;
  Range keys;
  Index kv_head;
};

class TilePlan {
 public:
  explicit TilePlan(const AttentionInputs& in);

  // Every range that is not empty is in one tile. They are ordered by KV head, then by last key.
  const std::vector<Tile>& tiles() const { return tiles_; }

  struct Member {
    std::int32_t row;
    std::int32_t slot;  // in its row: head * S + s
    std::int32_t begin;
    std::int32_t end;

    Range keys() const { return {begin, end}; }
  };
  const Member& member(Index place) const { return sorted_[place].member; }

  static Index floats(Index ranges) { return 2 * ranges * Index{sizeof(Entry) / sizeof(float)}; }

  // About `count` runs of equal work, or fewer if there is little. A run reads a narrow band of keys, so it can sum
  // their gradients in memory of its own.
  std::vector<TileRun> runs(Index count) const;

 private:
  struct Entry {
    Index bucket;
    Member member;
  };

  Index sort_into_buckets(const AttentionInputs& in);

  Index head_buckets_;  // of one KV head
  Scratch<Entry> entries_;
  Entry* sorted_ = nullptr;
  std::vector<Tile> tiles_;
};

}  // namespace spantrain::kernels
