// A task sorts the parents of some rows by place. Neighbours then have nearly the same anchors, and make a tile of
// dense products, so a key is fetched once for many queries.
#include <bit>
#include <tuple>

#include "kernels/span_refine/level.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/span_refine/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"
#include "kernels/cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

constexpr Index kTileParents = 64;
constexpr Index kBlockAnchors = 64;
// Enough to fill tiles when a million keys are searched at random.
constexpr Index kTaskParents = 8192;

struct Parent {
  Index first_key;
  SpanAnchors anchors;
  Index row;
  std::int32_t head;
  std::int32_t number;  // among its head's

  auto place() const { return std::tie(first_key, anchors.stride, anchors.first); }
  // Whether it wastes little in a tile that begins with `leader`.
  bool follows(const Parent& leader) const {
    return first_key == leader.first_key && anchors.stride == leader.anchors.stride &&
           anchors.first - leader.anchors.first <= (leader.anchors.count / 2 + 8) * anchors.stride;
  }
};

Index lane_rows(Index head_dim) { return 2 * head_dim + kBlockAnchors; }

// Parents lie along the lanes of a vector. Each score is summed in the order of its terms, so it is the same in any
// tile, and equal keys tie.
template <class Key>
class ParentTile {
 public:
  // `k` starts at the KV head's column. Scratch: by_lane [lane_rows(), kTileParents] and by_row [kTileParents, D].
  ParentTile(std::span<const Parent> parents, const BestPaths& best, Rows<Key> k, Index head_dim, Rows<float> by_lane,
             Rows<float> by_row)
      : parents_(parents), best_(best), k_(k), d_(head_dim), by_row_(by_row), q_t_(by_lane) {
    for (Index i = 0; i < count_; ++i) {
      const Parent& parent = parents_[i];
      const Index begin = (parent.anchors.first - first_) / stride_;
      begins_[i] = static_cast<std::int32_t>(begin);
      ends_[i] = static_cast<std::int32_t>(begin + parent.anchors.count - 1);
      if (ends_[i] > begins_[i]) points_ = std::max<Index>(points_, ends_[i]);
      above_[i] = best_.parent_score(parent.row, parent.head, parent.number);
      prefetch(k_[parent.anchors.last], d_);
    }
  }

  void search(Rows<const float> queries) {
    gather(q_t_, [&](const Parent& parent) { return queries[parent.row] + parent.head * d_; });
    offer_last_keys();
    for (Index at = 0; at < points_; at += kBlockAnchors) {
      const Range block{at, std::min(at + kBlockAnchors, points_)};
      for (Index next = block.end; next < std::min(block.end + kBlockAnchors, points_); ++next)
        prefetch(k_[key_at(next)], d_);
      tile_product({block.size(), round_up(count_, kLanes), d_}, as_is(keys_of(block)), q_t_, scores_);
      for (Index lane = 0; lane < count_; lane += kLanes) offer_block(block, lane);
    }
  }

 private:
  Index key_at(Index point) const { return first_ + point * stride_; }

  // In fp32: where they are, or widened into by_row_.
  Rows<const float> keys_of(Range block) const {
    if constexpr (std::is_same_v<Key, float>) {
      return {k_[key_at(block.begin)], stride_ * k_.stride};
    } else {
      static_assert(kBlockAnchors <= kTileParents);
      for (Index i = 0; i < block.size(); ++i) convert_row(k_[key_at(block.begin + i)], by_row_[i], d_);
      return by_row_;
    }
  }

  template <class Source>
  void gather(Rows<float> to, const Source& source) const {
    for (Index i = 0; i < count_; ++i) convert_row(source(parents_[i]), by_row_[i], d_);
    transpose_padded(count_, d_, by_row_, to);
  }

  void offer(Index i, Index anchor, float score) {
    const Parent& parent = parents_[i];
    best_.offer(parent.row, parent.head, parent.number, anchor, score);
    worst_[i] = best_.worst(parent.row, parent.head);
  }

  void offer_last_keys() {
    gather(last_t_, [&](const Parent& parent) { return k_[parent.anchors.last]; });
    for (Index lane = 0; lane < count_; lane += kLanes) {
      Floats sum = zeros();
      for (Index j = 0; j < d_; ++j) sum = hn::MulAdd(load(last_t_[j] + lane), load(q_t_[j] + lane), sum);
      store(sum, scores_[0] + lane);
    }
    for (Index i = 0; i < count_; ++i) offer(i, parents_[i].anchors.last, above_[i] + scores_[0][i]);
  }

  // Few scores can enter a head's list, and a comparison of vectors finds them.
  void offer_block(Range block, Index lane) {
    const Floats above = load(above_ + lane);
    const auto begin = hn::LoadU(kInts, begins_ + lane);
    const auto end = hn::LoadU(kInts, ends_ + lane);
    Floats worst = load(worst_ + lane);
    for (Index point = block.begin; point < block.end; ++point) {
      const float* own = scores_[point - block.begin] + lane;
      const auto at = hn::Set(kInts, static_cast<std::int32_t>(point));
      const auto inside = hn::RebindMask(kFloats, hn::AndNot(at < begin, at < end));
      const auto hopeful = hn::AndNot(above + load(own) < worst, inside);
      if (hn::AllFalse(kFloats, hopeful)) continue;
      std::uint8_t bytes[8] = {};
      hn::StoreMaskBits(kFloats, hopeful, bytes);
      static_assert(kLanes <= 16);
      for (unsigned bits = bytes[0] + 256U * bytes[1]; bits != 0; bits &= bits - 1) {
        const Index i = std::countr_zero(bits);
        offer(lane + i, key_at(point), above_[lane + i] + own[i]);
      }
      worst = load(worst_ + lane);
    }
  }

  std::span<const Parent> parents_;
  const BestPaths& best_;
  Rows<const Key> k_;
  Index d_;
  Rows<float> by_row_, q_t_, last_t_ = q_t_.from(d_), scores_ = last_t_.from(d_);
  Index count_ = std::ssize(parents_);
  Index first_ = parents_.front().anchors.first;
  Index stride_ = parents_.front().anchors.stride;
  Index points_ = 0;  // the keys on the stride that the tile scores, from first_
  std::int32_t begins_[kTileParents] = {};
  std::int32_t ends_[kTileParents] = {};
  float above_[kTileParents] = {};
  float worst_[kTileParents] = {};
};

// Of a task, which has one KV head.
Index task_rows(const SearchLevel& level) {
  const Index even_share = ceil_div(level.rows, Index{4} * thread_count());
  return std::max<Index>(std::min(kTaskParents / (level.group_heads * level.parents), even_share), 1);
}

Index task_parents(const SearchLevel& level) { return task_rows(level) * level.group_heads * level.parents; }

// Those that exist.
std::span<const Parent> sorted_parents(const SearchLevel& level, Range rows, Range heads, Parent* memory) {
  Parent* end = memory;
  for (Index row = rows.begin; row < rows.end; ++row) {
    for (Index head = heads.begin; head < heads.end; ++head) {
      for (Index number = 0; number < level.parents; ++number) {
        const SpanAnchors anchors = level.anchors(row, head, number);
        if (anchors.count == 0) continue;
        *end++ = {level.first_key(row), anchors, row, static_cast<std::int32_t>(head),
                  static_cast<std::int32_t>(number)};
      }
    }
  }
  std::sort(memory, end, [](const Parent& a, const Parent& b) { return a.place() < b.place(); });
  return {memory, end};
}

template <class Key>
void keep_best_paths_of(Rows<Key> keys, const SearchInputs& in, const Parents& spans, const Paths& above,
                        const Paths& kept) {
  const SearchLevel level(in, spans);
  const BestPaths best(above, kept, level.heads);
  const auto queries = in.search_q.as<float>();
  const Index kv_heads = level.heads / level.group_heads;
  const Index each = task_rows(level);
  const Scratch<Parent> lists(thread_count(), task_parents(level));
  const WorkerTiles by_lane(lane_rows(level.head_dim), kTileParents);
  const WorkerTiles by_row(kTileParents, level.head_dim);
  parallel_for(ceil_div(level.rows, each) * kv_heads, [&](Index task, int worker) HWY_ATTR {
    const Range rows{task / kv_heads * each, std::min((task / kv_heads + 1) * each, level.rows)};
    const Range heads{task % kv_heads * level.group_heads, (task % kv_heads + 1) * level.group_heads};
    for (Index row = rows.begin; row < rows.end; ++row) {
      for (Index head = heads.begin; head < heads.end; ++head) best.start(row, head);
    }
    std::span<const Parent> left = sorted_parents(level, rows, heads, lists[worker]);
    while (!left.empty()) {
      Index count = 1;
      while (count < std::min<Index>(std::ssize(left), kTileParents) && left[count].follows(left.front())) ++count;
      ParentTile(left.first(count), best, keys.from(0, level.key_column(heads.begin)), level.head_dim, by_lane[worker],
                 by_row[worker])
          .search(queries);
      left = left.subspan(count);
    }
    for (Index row = rows.begin; row < rows.end; ++row) {
      for (Index head = heads.begin; head < heads.end; ++head) best.finish(row, head);
    }
  });
}

}  // namespace

void keep_best_paths(const SearchInputs& in, const Parents& spans, const Paths& above, const Paths& kept) {
  with_rows(in.k, [&](auto keys) HWY_ATTR { keep_best_paths_of(keys, in, spans, above, kept); });
}

// In floats.
Index refining_scratch(const SearchLevel& level) {
  return thread_count() * round_up(task_parents(level), 16) * Index{sizeof(Parent) / sizeof(float)} +
         WorkerTiles::floats(lane_rows(level.head_dim), kTileParents) +
         WorkerTiles::floats(kTileParents, level.head_dim);
}

// For the few rows that carry loss.
void list_span_anchors(const SearchInputs& in, const Parents& spans, View anchors, View scores) {
  const SearchLevel level(in, spans);
  const auto queries = in.search_q.as<float>();
  const auto listed = anchors.as<Index>();
  const auto listed_scores = scores.as<float>();
  const Index d = level.head_dim;
  const Index each = anchors.columns / (level.heads * level.parents);
  with_rows(in.k, [&](auto keys) HWY_ATTR {
    parallel_rows(level.rows, anchors.columns * d, [&](Index row) HWY_ATTR {
      std::fill_n(listed[row], anchors.columns, -1);
      std::fill_n(listed_scores[row], anchors.columns, -kInfinity);
      for (Index parent = 0; parent < level.heads * level.parents; ++parent) {
        const Index head = parent / level.parents;
        const SpanAnchors inside = level.anchors(row, head, parent % level.parents);
        for (Index i = 0; i < std::min(inside.count, each); ++i) {
          listed[row][parent * each + i] = inside[i];
          listed_scores[row][parent * each + i] =
              dot(queries[row] + head * d, keys[inside[i]] + level.key_column(head), d);
        }
      }
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(keep_best_paths);
HWY_EXPORT(list_span_anchors);

void refine_spans(const SearchInputs& in, const Parents& parents, const Paths& above, const Paths& kept) {
  const Buffer counted = dry_run_scratch(in.k.device, HWY_STATIC_DISPATCH(refining_scratch)({in, parents}));
  SPANTRAIN_VECTORISED(in.k.device, keep_best_paths, SearchInputs{reading(in.search_q), in.k, in.head_dim}, parents,
                       above, kept);
}

void score_span_anchors(const SearchInputs& in, const Parents& parents, View anchors, View scores) {
  SPANTRAIN_VECTORISED(in.k.device, list_span_anchors, SearchInputs{reading(in.search_q), in.k, in.head_dim}, parents,
                       anchors, scores);
}

}  // namespace spantrain::kernels::cpu
#endif
