#include "kernels/cuda/scatter_add.cuh"
#include "kernels/span_search/score_tile.cuh"

namespace spantrain::kernels::cuda {
namespace {

constexpr int kSearchWarps = 4;
constexpr int kSearchThreads = kSearchWarps * kWarpSize;
constexpr int kKeptInRegisters = 4;
// Fewer warps than this would leave most of a GPU idle.
constexpr Index kEnoughTeams = 512;

struct ScoreTiles {
  ScoreTile of_warp[kSearchWarps];
};

Grid search_grid(Index warps) { return blocks_sharing<ScoreTiles>(ceil_div(warps, kSearchWarps), kSearchThreads); }

// The two lists below hold one head's best anchors, best first. They are offered the farthest anchor first, and a new
// anchor moves ahead of each entry unless its score compares as equal or lower, so a NaN is kept.
class BestInMemory {
 public:
  __device__ BestInMemory(Index* anchors, float* scores, int slots)
      : anchors_(anchors), scores_(scores), slots_(slots) {
    for (int slot = 0; slot < slots; ++slot) {
      anchors[slot] = -1;
      scores[slot] = -kInfinity;
    }
  }

  __device__ void offer(float score, Index anchor) {
    if (score <= worst_) return;
    int slot = slots_ - 1;
    for (; slot > 0 && !(score <= scores_[slot - 1]); --slot) {
      scores_[slot] = scores_[slot - 1];
      anchors_[slot] = anchors_[slot - 1];
    }
    scores_[slot] = score;
    anchors_[slot] = anchor;
    worst_ = scores_[slots_ - 1];
  }

  __device__ void finish() const {}

 private:
  Index* anchors_;
  float* scores_;
  int slots_;
  float worst_ = -kInfinity;
};

// Registers have no run-time index, so the list is kept worst first: the one to beat is always at 0.
class BestInRegisters {
 public:
  __device__ BestInRegisters(Index* anchors, float* scores, int slots)
      : anchors_(anchors), scores_(scores), slots_(slots) {}

  __device__ void offer(float score, Index anchor) {
    if (score <= kept_[0].score) return;
    kept_[0] = {score, anchor};
    bool rising = true;
#pragma unroll
    for (int i = 1; i < kKeptInRegisters; ++i) {
      rising = rising && i < slots_ && !(score <= kept_[i].score);
      if (rising) {
        kept_[i - 1] = kept_[i];
        kept_[i] = {score, anchor};
      }
    }
  }

  __device__ void finish() const {
#pragma unroll
    for (int i = 0; i < kKeptInRegisters; ++i) {
      if (i >= slots_) continue;
      anchors_[slots_ - 1 - i] = kept_[i].anchor;
      scores_[slots_ - 1 - i] = kept_[i].score;
    }
  }

 private:
  struct Kept {
    float score = -kInfinity;
    Index anchor = -1;
  };

  Index* anchors_;
  float* scores_;
  int slots_;
  Kept kept_[kKeptInRegisters];
};

// A warp takes one tile of a team. `anchors` may be null.
__global__ void __launch_bounds__(kSearchThreads, 4)
    score_every_anchor(Scorer scorer, Rows<Index> anchors, Rows<float> scores) {
  if (warp_number() >= scorer.teams() * scorer.tiles()) return;
  ScoreTile& tile = shared_memory<ScoreTiles>().of_warp[warp_in_block()];
  const HeadTeam team = scorer.team(warp_number() / scorer.tiles());
  const Index number = warp_number() % scorer.tiles();
  if (scorer.find_anchors(team, number, tile)) scorer.score(team, tile);
  const Index slot = number * kScoredAnchors + lane();
  if (slot >= scorer.offset_count()) return;
  const Index anchor = tile.anchors[lane()];
  for (int head = 0; head < team.heads; ++head) {
    const Index column = (team.first_head + head) * scorer.offset_count() + slot;
    if (anchors.data != nullptr) anchors[team.row][column] = anchor;
    scores[team.row][column] = anchor < 0 ? -kInfinity : tile.scores[head][lane()];
  }
}

// In place of Scorer::score(), from what score_every_anchor() wrote.
__device__ void recall_scores(Rows<const float> known, Index each, const HeadTeam& team, Index number,
                              ScoreTile& tile) {
  const float* first = known[team.row] + team.first_head * each + min(number * kScoredAnchors + lane(), each - 1);
  float scores[kScoredHeads];
#pragma unroll
  for (int head = 0; head < kScoredHeads; ++head) scores[head] = head < team.heads ? first[head * each] : 0;
#pragma unroll
  for (int head = 0; head < kScoredHeads; ++head) tile.scores[head][lane()] = scores[head];
  __syncwarp();
}

// A warp takes all tiles of a team, and a lane chooses for one head. `known` is null, or holds every score.
template <class Best>
__global__ void __launch_bounds__(kSearchThreads, 4)
    keep_best_anchors(Scorer scorer, Rows<const float> known, int slots, Rows<Index> anchors, Rows<float> scores) {
  if (warp_number() >= scorer.teams()) return;
  ScoreTile& tile = shared_memory<ScoreTiles>().of_warp[warp_in_block()];
  const HeadTeam team = scorer.team(warp_number());
  const bool chooses = lane() < team.heads;
  const Index column = (team.first_head + (chooses ? lane() : 0)) * slots;
  Best best(anchors[team.row] + column, scores[team.row] + column, chooses ? slots : 0);
  for (Index number = scorer.tiles() - 1; number >= 0; --number) {
    if (!scorer.find_anchors(team, number, tile)) continue;
    known.data == nullptr ? scorer.score(team, tile) : recall_scores(known, scorer.offset_count(), team, number, tile);
    if (!chooses) continue;
#pragma unroll 4
    for (int i = kScoredAnchors - 1; i >= 0; --i) {
      if (tile.anchors[i] >= 0) best.offer(tile.scores[lane()][i], tile.anchors[i]);
    }
  }
  best.finish();
}

// kLanes adjacent lanes share the anchors of one pack of one head of one row.
template <int kLanes>
__global__ void sum_anchor_keys(Matrix k, Index head_dim, Index slots, Rows<const Index> anchors,
                                Rows<const float> d_scores, Matrix d_q) {
  const PackPlace own = place_of_pack(thread_number() / kLanes, head_dim);
  const Index heads = d_q.columns / head_dim;
  const Index row = own.row / heads;
  const Index head = own.row % heads;
  const Index key_column = head / (d_q.columns / k.columns) * head_dim + own.column;
  const Index end = row < d_q.rows ? (head + 1) * slots : 0;
  Pack sum{};
  for (Index i = head * slots + lane() % kLanes; i < end; i += kLanes) {
    const Index anchor = anchors[row][i];
    const float slope = d_scores[row][i];
    if (anchor >= 0 && slope != 0) sum = sum + slope * k.load(anchor, key_column, own.count);
  }
  sum = pack_of([&](int i) { return warp_sum<kLanes>(sum.at[i]); });
  if (row < d_q.rows && lane() % kLanes == 0) d_q.store(row, head * head_dim + own.column, own.count, sum);
}

// A thread writes one range.
__global__ void write_key_ranges(Rows<const Index> places, Rows<const Index> anchors, Index rows, Index heads,
                                 Index spans, Index window, Index dense_below, Index sinks, Rows<Index> ranges) {
  const Index row = thread_number() / (heads * (1 + spans));
  const Index pair = thread_number() % (heads * (1 + spans));
  if (row >= rows) return;
  const Index* place = places[row];
  const Index first_key = place[kOwnKey] - place[kPosition];
  Range range{max(first_key, place[kOwnKey] + 1 - window), place[kOwnKey] + 1};
  if (place[kPosition] < dense_below) range.begin = first_key;
  if (const Index slot = pair % (1 + spans); slot > 0) {
    const Index anchor = anchors[row][pair / (1 + spans) * spans + slot - 1];
    range = {max(first_key + sinks, anchor - place[kBackwardReach]),
             min(range.begin, anchor + place[kForwardReach] + 1)};
    if (anchor < 0 || range.begin >= range.end) range = {};
  }
  ranges[row][2 * pair] = range.begin;
  ranges[row][2 * pair + 1] = range.end;
}

__global__ void write_shifted_positions(Rows<const Index> places, Rows<const Index> ranges, Index rows, Index count,
                                        Index distance, Rows<Index> positions) {
  const Index row = thread_number() / count;
  const Index i = thread_number() % count;
  if (row < rows) positions[row][i] = shifted_position(places[row], ranges[row] + 2 * i, distance);
}

}  // namespace

void span_search_forward(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  const Scorer scorer(in, places, offsets);
  const Index heads = in.search_q.columns / in.head_dim;
  const auto slots = static_cast<int>(anchors.columns / heads);
  const auto choose = [&](Rows<const float> known) {
    launch(slots <= kKeptInRegisters ? keep_best_anchors<BestInRegisters> : keep_best_anchors<BestInMemory>,
           search_grid(scorer.teams()), scorer, known, slots, anchors.as<Index>(), scores.as<float>());
  };
  if (scorer.teams() >= kEnoughTeams || scorer.tiles() <= 1) return choose({});

  // Few rows, as in decoding: their tiles are scored side by side first.
  const DeviceArray<float> memory(places.rows * heads * offsets.rows);
  const Rows<float> known{memory.data(), heads * offsets.rows};
  launch(score_every_anchor, search_grid(scorer.teams() * scorer.tiles()), scorer, Rows<Index>{}, known);
  choose(known);
}

void score_all_anchors(const SearchInputs& in, View places, View offsets, View anchors, View scores) {
  const Scorer scorer(in, places, offsets);
  launch(score_every_anchor, search_grid(scorer.teams() * scorer.tiles()), scorer, anchors.as<Index>(),
         scores.as<float>());
}

void span_search_backward(const SearchInputs& in, View anchors, View d_scores, View d_search_q, View d_k) {
  constexpr int kSharers = 8;
  const Index heads = in.search_q.columns / in.head_dim;
  const Index slots = anchors.columns / heads;
  const bool many = slots > kWarpSize;
  launch(many ? sum_anchor_keys<kSharers> : sum_anchor_keys<1>,
         a_thread_a_pack(d_search_q.rows * heads * (many ? kSharers : 1), in.head_dim), in.k, in.head_dim, slots,
         anchors.as<Index>(), d_scores.as<float>(), d_search_q);
  scatter_add({anchors, d_scores, in.search_q, in.head_dim}, d_k);
}

void key_ranges(View places, View anchors, Index heads, Index window, View ranges, Index dense_below, Index sinks) {
  if (ranges.empty()) return;
  launch(write_key_ranges, a_thread_each(ranges.size() / 2), places.as<Index>(), anchors.as<Index>(), places.rows,
         heads, anchors.columns / heads, window, dense_below, sinks, ranges.as<Index>());
}

void shifted_positions(View places, View ranges, Index distance, View positions) {
  launch(write_shifted_positions, a_thread_each(positions.size()), places.as<Index>(), ranges.as<Index>(), places.rows,
         positions.columns, distance, positions.as<Index>());
}

}  // namespace spantrain::kernels::cuda
