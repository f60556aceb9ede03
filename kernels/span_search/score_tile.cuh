// A warp scores 32 anchors of one row for up to 16 heads of one KV head, so that the heads share each key that is
// loaded.
#pragma once

#include "kernels/cuda/packs.cuh"
#include "kernels/span_search/span_search.h"

namespace spantrain::kernels::cuda {

constexpr int kScoredHeads = 16;
constexpr int kScoredAnchors = kWarpSize;
constexpr int kStagedColumns = 64;

// A warp's shared memory.
struct alignas(16) ScoreTile {
  float queries[kScoredHeads][kStagedColumns];
  Index anchors[kScoredAnchors];                   // -1 for none
  float scores[kScoredHeads][kScoredAnchors + 1];  // padded, to avoid bank conflicts with a lane for each head
};

// The heads of a row that one warp scores.
struct HeadTeam {
  Index row;
  Index first_head;
  int heads;
  Index key_column;
};

class Scorer {
 public:
  Scorer(const SearchInputs& in, const View& places, const View& offsets)
      : q_(in.search_q),
        k_(in.k),
        places_(places.as<Index>()),
        offsets_(offsets.as<Index>()),
        offset_count_(offsets.rows),
        head_dim_(in.head_dim),
        dense_below_(in.dense_below),
        group_heads_(in.search_q.columns / in.k.columns),
        group_teams_(ceil_div(group_heads_, kScoredHeads)),
        row_teams_(in.k.columns / head_dim_ * group_teams_),
        on_tensor_cores_(head_dim_ % kPack == 0 && has_bf16_vectors(in.search_q) && has_bf16_vectors(in.k)) {}

  constexpr Index teams() const { return q_.rows * row_teams_; }
  constexpr Index offset_count() const { return offset_count_; }
  constexpr Index tiles() const { return ceil_div(offset_count_, kScoredAnchors); }

  __device__ HeadTeam team(Index number) const {
    const Index group = number % row_teams_ / group_teams_;
    const Index first = number % group_teams_ * kScoredHeads;
    return {number / row_teams_, group * group_heads_ + first,
            static_cast<int>(min(group_heads_ - first, Index{kScoredHeads})), group * head_dim_};
  }

  // Fills in the anchors at the tile's offsets, and says if there is one. This and score() synchronise the warp.
  __device__ bool find_anchors(const HeadTeam& team, Index number, ScoreTile& tile) const {
    const Index slot = number * kScoredAnchors + lane();
    const Index* place = places_[team.row];
    const bool exists = slot < offset_count_ && *offsets_[slot] <= place[kPosition] && dense_below_ <= place[kPosition];
    __syncwarp();
    tile.anchors[lane()] = exists ? place[kOwnKey] - *offsets_[slot] : -1;
    __syncwarp();
    return tile.anchors[0] >= 0;
  }

  // Fills in the scores of the anchors that exist.
  __device__ void score(const HeadTeam& team, ScoreTile& tile) const {
    on_tensor_cores_ ? score_on_tensor_cores(team, tile) : score_by_lane(team, tile);
    __syncwarp();
  }

 private:
  static bool has_bf16_vectors(const View& view) {
    return view.dtype == DType::bf16 && view.stride % kPack == 0 &&
           reinterpret_cast<std::uintptr_t>(view.data) % 16 == 0;
  }

  // A lane takes an anchor, and all lanes read the same query from shared memory.
  __device__ void score_by_lane(const HeadTeam& team, ScoreTile& tile) const {
    const Index anchor = tile.anchors[lane()];
    float sums[kScoredHeads] = {};
    for (Index first = 0; first < head_dim_; first += kStagedColumns) {
      stage_queries(team, first, tile);
      const Index width = anchor < 0 ? 0 : min(head_dim_ - first, Index{kStagedColumns});
      for (int column = 0; column < width; column += kPack) {
        const Pack key = k_.load(anchor, team.key_column + first + column, width - column);
#pragma unroll
        for (int head = 0; head < kScoredHeads; ++head) {
          if (head < team.heads) sums[head] = add_dot(sums[head], load_pack(&tile.queries[head][column]), key);
        }
      }
    }
#pragma unroll
    for (int head = 0; head < kScoredHeads; ++head) tile.scores[head][lane()] = sums[head];
  }

  __device__ void stage_queries(const HeadTeam& team, Index first, ScoreTile& tile) const {
    __syncwarp();
    for (int at = lane() * kPack; at < team.heads * kStagedColumns; at += kWarpSize * kPack) {
      const int head = at / kStagedColumns;
      const Index column = first + at % kStagedColumns;
      if (column >= head_dim_) continue;
      store_pack(q_.load(team.row, (team.first_head + head) * head_dim_ + column, head_dim_ - column),
                 &tile.queries[head][at % kStagedColumns]);
    }
    __syncwarp();
  }

  // Heads are the rows of the product and anchors its columns. A dot product may take its terms in any order, so each
  // lane feeds a whole pack of a query and the same pack of a key to two products, straight from global memory.
  __device__ void score_on_tensor_cores(const HeadTeam& team, ScoreTile& tile) const {
    constexpr int kProducts = kScoredAnchors / 8;
    const int quad = lane() / 4;
    const int in_quad = lane() % 4;
    const auto query = [&](int head) {
      return head < team.heads ? q_.address<Bf16>(team.row, (team.first_head + head) * head_dim_) : nullptr;
    };
    const Bf16* const queries[2] = {query(quad), query(quad + 8)};
    const Bf16* keys[kProducts];
#pragma unroll
    for (int i = 0; i < kProducts; ++i) {
      const Index anchor = tile.anchors[8 * i + quad];
      keys[i] = anchor < 0 ? nullptr : k_.address<Bf16>(anchor, team.key_column);
    }

    float sums[kProducts][4] = {};
#pragma unroll 2
    for (Index first = 0; first < head_dim_; first += 4 * kPack) {
      const Index column = first + in_quad * kPack;
      const auto pairs_of = [&](const Bf16* row) {
        return row != nullptr && column < head_dim_ ? *reinterpret_cast<const uint4*>(row + column)
                                                    : make_uint4(0, 0, 0, 0);
      };
      const uint4 upper = pairs_of(queries[0]);
      const uint4 lower = pairs_of(queries[1]);
      const std::uint32_t front[4] = {upper.x, lower.x, upper.y, lower.y};
      const std::uint32_t back[4] = {upper.z, lower.z, upper.w, lower.w};
      uint4 key[kProducts];
#pragma unroll
      for (int i = 0; i < kProducts; ++i) key[i] = pairs_of(keys[i]);
#pragma unroll
      for (int i = 0; i < kProducts; ++i) {
        ptx::mma(sums[i], front, key[i].x, key[i].y);
        ptx::mma(sums[i], back, key[i].z, key[i].w);
      }
    }
#pragma unroll
    for (int i = 0; i < kProducts; ++i) {
#pragma unroll
      for (int j = 0; j < 4; ++j) tile.scores[quad + j / 2 * 8][8 * i + 2 * in_quad + j % 2] = sums[i][j];
    }
  }

  Matrix q_, k_;
  Rows<const Index> places_, offsets_;
  Index offset_count_, head_dim_, dense_below_, group_heads_, group_teams_, row_teams_;
  bool on_tensor_cores_;
};

}  // namespace spantrain::kernels::cuda
