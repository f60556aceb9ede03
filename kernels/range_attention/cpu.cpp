#include "kernels/range_attention/range_attention.h"

#include <cmath>
#include <utility>

#include "kernels/range_attention/split_keys.h"
#include "kernels/range_attention/tile_plan.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/range_attention/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/range_attention/bf16_tile-inl.h"
#include "kernels/range_attention/fp32_tile-inl.h"
#include "kernels/range_attention/thin_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

// Calls body(row, slot) for the ranges that are in no tile.
template <class Body>
void for_each_empty_range(const AttentionInputs& in, const Body& body) {
  const auto ranges = in.ranges.as<Index>();
  parallel_rows(in.ranges.rows, in.ranges.columns, [&](Index row) {
    for (Index slot = 0; slot < in.ranges.columns / 2; ++slot) {
      if (ranges[row][2 * slot] >= ranges[row][2 * slot + 1]) body(row, slot);
    }
  });
}

constexpr Index kRunsEach = 16;
Index most_summed_keys(const AttentionInputs& in) { return 3 * in.k.rows * in.kv_heads() + 65536; }

// Several runs for each worker balance the load, unless ranges are so long that each run needs memory for nearly all
// keys.
std::vector<TileRun> choose_runs(const AttentionInputs& in, const TilePlan& plan) {
  std::vector<TileRun> runs = plan.runs(kRunsEach * thread_count());
  Index keys = 0;
  for (const TileRun& run : runs) keys += run.keys.size();
  return keys <= most_summed_keys(in) ? runs : plan.runs(thread_count());
}

// The gradients of keys and values, as each run summed them.
class RunSums {
 public:
  RunSums(const std::vector<TileRun>& runs, Index head_dim)
      : runs_(runs), first_rows_(stack(runs)), sums_(first_rows_.back(), head_dim) {}

  // For a run's keys, then as many rows for its values.
  Rows<float> of(Index run) const { return sums_.rows().from(first_rows_[run]); }

  void add_to(const View& d_k, const View& d_v, Index head_dim, float key_factor) const {
    const auto keys_out = d_k.as<float>();
    const auto values_out = d_v.as<float>();
    const Partition parts = partition_rows(d_k.rows, d_k.columns);
    parallel_for(parts.size(), [&](Index part, int) HWY_ATTR {
      const Range owned = parts[part];
      for (Index i = 0; i < std::ssize(runs_); ++i) {
        const Range keys = runs_[i].keys;
        const Index column = runs_[i].kv_head * head_dim;
        for (Index key = std::max(keys.begin, owned.begin); key < std::min(keys.end, owned.end); ++key) {
          add_scaled(key_factor, of(i)[key - keys.begin], keys_out[key] + column, head_dim);
          add_scaled(1, of(i)[keys.size() + key - keys.begin], values_out[key] + column, head_dim);
        }
      }
    });
  }

 private:
  static std::vector<Index> stack(const std::vector<TileRun>& runs) {
    std::vector<Index> first_rows{0};
    for (const TileRun& run : runs) first_rows.push_back(first_rows.back() + 2 * run.keys.size());
    return first_rows;
  }

  const std::vector<TileRun>& runs_;
  std::vector<Index> first_rows_;
  Scratch<> sums_;
};

void sum_slots(const AttentionInputs& in, const View& slots, const View& total) {
  const auto from = slots.as<float>();
  const auto to = total.as<float>();
  const Index d = in.head_dim;
  const Index count = in.slots();
  if (from.data == to.data) return;
  parallel_rows(total.rows, slots.columns, [&](Index row) HWY_ATTR {
    for (Index at = 0; at < total.columns; at += d) {
      std::copy_n(from[row] + at * count, d, to[row] + at);
      for (Index slot = 1; slot < count; ++slot) add_scaled(1, from[row] + at * count + slot * d, to[row] + at, d);
    }
  });
}

// TileAttention is Fp32Tile or Bf16Tile, and `more` are the further arguments of its constructor. Element is the
// inputs' type.
template <class TileAttention, class Element, class T, class... More>
void attend_in_tiles(const AttentionInputs& in, Rows<T> out, Rows<float> lse, More... more) {
  const TilePlan plan(in);
  for_each_empty_range(in, [&](Index row, Index slot) {
    lse[row][slot] = -kInfinity;
    if (out.data != nullptr) std::fill_n(out[row] + slot * in.head_dim, in.head_dim, T{});
  });
  const TileMemory memory(TileAttention::memory_for(in.head_dim), in.head_dim);
  // Last first: late tiles are the long ones. A decoded token's tiles go by their keys, since the KV heads of a key lie
  // side by side in memory.
  std::vector<Tile> tiles(plan.tiles().rbegin(), plan.tiles().rend());
  if (in.q.rows == 1) std::ranges::stable_sort(tiles, {}, [](const Tile& tile) { return tile.keys.begin; });
  parallel_for(std::ssize(tiles), [&](Index task, int worker) HWY_ATTR {
    const Tile& tile = tiles[task];
    if (ThinTile<Element>::suits(in, tile)) return ThinTile<Element>(in, plan, tile, memory, worker).forward(out, lse);
    TileAttention(in, plan, tile, memory, worker, more...).forward(out, lse);
  });
}

template <class TileAttention, class... More>
void differentiate_in_tiles(const AttentionInputs& in, const QueryGradients& queries, const AttentionGradients& out,
                            More... more) {
  const TilePlan plan(in);
  for_each_empty_range(
      in, [&](Index row, Index slot) { std::fill_n(queries.d_q_slots[row] + slot * in.head_dim, in.head_dim, 0.0F); });
  const TileMemory memory(TileAttention::memory_for(in.head_dim), in.head_dim);
  const std::vector<TileRun> runs = choose_runs(in, plan);
  const RunSums sums(runs, in.head_dim);
  parallel_for(std::ssize(runs), [&](Index task, int worker) HWY_ATTR {
    const TileRun& run = runs[task];
    const Rows<float> own = sums.of(task);
    std::fill(own[0], own[2 * run.keys.size()], 0.0F);
    for (Index i = run.tiles.begin; i < run.tiles.end; ++i) {
      const Tile& tile = plan.tiles()[i];
      const Rows<float> d_k = own.from(tile.keys.begin - run.keys.begin);
      TileAttention(in, plan, tile, memory, worker, more...).backward(queries, d_k, d_k.from(run.keys.size()));
    }
  });
  sums.add_to(out.d_k, out.d_v, in.head_dim, TileAttention::key_gradient_factor(in.head_dim));
  sum_slots(in, out.d_q_slots, out.d_q);
}

}  // namespace

void attend(const AttentionInputs& in, View out, View lse) {
  attend_in_tiles<Fp32Tile, float>(in, out.empty() ? Rows<float>{} : out.as<float>(), lse.as<float>());
}

void attend_in_bf16(const AttentionInputs& in, View out, View lse) {
  with_rows(out.empty() ? View{} : out,
            [&](auto rows) HWY_ATTR { attend_in_tiles<Bf16Tile, Bf16>(in, rows, lse.as<float>(), bf16_path()); });
}

// The gradients in `out` are fp32.
void attend_backward(const AttentionInputs& in, View d_out, View lse, View row_term, const AttentionGradients& out) {
  const QueryGradients queries{d_out, lse.as<float>(), row_term.as<float>(), out.d_q_slots.as<float>()};
  if (in.k.dtype == DType::bf16) return differentiate_in_tiles<Bf16Tile>(in, queries, out, bf16_path());
  differentiate_in_tiles<Fp32Tile>(in, queries, out);
}

// In floats. What the runs sum depends on the ranges: each has a share of all keys, and about one range more.
Index attention_scratch(const AttentionInputs& in, bool in_bf16, bool backward) {
  const Index ranges = in.ranges.size() / 2;
  const auto heights = in_bf16 ? Bf16Tile::memory_for(in.head_dim) : Fp32Tile::memory_for(in.head_dim);
  const Index fixed = TilePlan::floats(ranges) + TileMemory::floats(heights, in.head_dim);
  if (!backward) return fixed;
  const bool dense = in.slots() == 1;
  const Index reach = std::min(dense ? in.window_keys * 3 / 4 : std::max(in.window_keys, in.span_keys / 2), in.k.rows);
  const Index all_keys = std::min(in.k.rows * in.kv_heads(), ranges * reach);
  const auto summed_by = [&](Index runs) {
    runs = std::min({runs, ceil_div(ranges, kTileRanges), ceil_div(ranges * reach, kLeastRunWork)});
    return dense ? std::max(runs * reach, all_keys) : runs * reach + all_keys;
  };
  const Index keys = summed_by(kRunsEach * thread_count());
  return fixed + 2 * round_up(in.head_dim, 16) * (keys <= most_summed_keys(in) ? keys : summed_by(thread_count()));
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(attend);
HWY_EXPORT(attend_in_bf16);
HWY_EXPORT(attend_backward);

namespace {

bool attends_in_bf16(const AttentionInputs& in) {
  return in.q.dtype == DType::bf16 && in.k.dtype == DType::bf16 && in.v.dtype == DType::bf16 && in.head_dim % 2 == 0 &&
         uses_tiles(bf16_path());
}

void forward_in_bf16(const AttentionInputs& in, View out, View lse) {
  const Buffer counted = dry_run_scratch(in.q.device, HWY_STATIC_DISPATCH(attention_scratch)(in, true, false));
  SPANTRAIN_VECTORISED(in.q.device, attend_in_bf16, in, out, lse);
}

void forward_in_fp32(const AttentionInputs& in, View out, View lse) {
  const Buffer counted = dry_run_scratch(in.q.device, HWY_STATIC_DISPATCH(attention_scratch)(in, false, false));
  SPANTRAIN_VECTORISED(in.q.device, attend,
                       AttentionInputs{reading(in.q), reading(in.k), reading(in.v), in.ranges, in.head_dim},
                       writing(out), lse);
}

}  // namespace

void range_attention_forward(const AttentionInputs& in, View out, View lse) {
  attend_with_split_keys(attends_in_bf16(in) ? forward_in_bf16 : forward_in_fp32, in, out, lse);
}

void range_attention_backward(const AttentionInputs& in, View d_out, View lse, View row_term,
                              const AttentionGradients& gradients) {
  const bool in_bf16 = d_out.dtype == DType::bf16 && attends_in_bf16(in);
  const Buffer counted = dry_run_scratch(in.q.device, HWY_STATIC_DISPATCH(attention_scratch)(in, in_bf16, true));
  const auto run = [&](const AttentionInputs& inputs, const View& gradient) {
    SPANTRAIN_VECTORISED(in.q.device, attend_backward, inputs, gradient, lse, row_term,
                         AttentionGradients{writing(gradients.d_q), Widened(gradients.d_q_slots, false, false),
                                            adding_to(gradients.d_k), adding_to(gradients.d_v)});
  };
  if (in_bf16) return run(in, d_out);
  run({reading(in.q), reading(in.k), reading(in.v), in.ranges, in.head_dim}, reading(d_out));
}

}  // namespace spantrain::kernels::cpu
#endif
