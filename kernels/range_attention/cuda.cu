// The forward kernel is flash attention on tiles of bucketed ranges. Persistent blocks take tiles from a counter. A
// step's values are loaded while the block multiplies by its keys, and the next keys while it multiplies by the values.
#include "kernels/range_attention/range_tile.cuh"

namespace spantrain::kernels::cuda {
namespace {

// With several splits, each writes results of its own, one under the other.
struct AttentionResults {
  Matrix out;  // may be none
  Rows<float> lse;
  int splits;
};

template <class Tiling>
struct AttendMemory {
  typename Tiling::template HeadTile<Tiling::kRows> q;
  typename Tiling::template HeadTile<Tiling::kKeyStep> k, v;
  Member members[Tiling::kRows];
  int task;
};

// The running softmax of a lane's two rows, in units of log 2.
template <int kDim>
struct OnlineSoftmax {
  float largest[2] = {-1e30F, -1e30F};  // finite, for steps in which a range has no key
  float total[2] = {0, 0};              // of this lane's columns, until finish()
  Strip<kDim> sums;

  // Turns scores into weights, and brings the sums so far to the same scale.
  template <int kKeys>
  __device__ __forceinline__ void weigh(Strip<kKeys>& scores, float scale) {
    float best[2] = {-kInfinity, -kInfinity};
    for_each_element([&](int half, int, float score) { best[half] = fmaxf(best[half], score); }, scores);
    float fading[2];
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const float now = fmaxf(largest[half], warp_max<kQuad>(best[half]) * scale);
      fading[half] = ptx::exp2(largest[half] - now);
      largest[half] = now;
      total[half] *= fading[half];
    }
    for_each_element(
        [&](int half, int, float& score) { total[half] += score = ptx::exp2(score * scale - largest[half]); }, scores);
    for_each_element([&](int half, int, float& sum) { sum *= fading[half]; }, sums);
  }

  __device__ __forceinline__ void finish() {
    float inverse[2];
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      total[half] = warp_sum<kQuad>(total[half]);
      inverse[half] = total[half] == 0 ? 0 : 1 / total[half];
    }
    for_each_element([&](int half, int, float& sum) { sum *= inverse[half]; }, sums);
  }

  __device__ __forceinline__ float lse(int half) const { return largest[half] * kLn2 + logf(total[half]); }
};

template <class Tiling>
__device__ __forceinline__ void attend_tile(const BucketedAttention& in, const AttentionResults& results, int task) {
  auto& shared = shared_memory<AttendMemory<Tiling>>();
  const RangeTile<Tiling> tile(in, task / results.splits, shared.members);
  const int split = task % results.splits;
  const bool wants_values = !results.out.empty();
  OnlineSoftmax<Tiling::kDim> softmax;

  int keys = tile.next_keys(0, split, results.splits);
  if (keys != tile.kNoKey) {
    Tiling::load_heads(shared.q, in, in.q, tile);
    Tiling::load_keys(shared.k, in, in.k, tile.kv_head(), keys);
  }
  while (keys != tile.kNoKey) {
    finish_loading();
    if (wants_values) Tiling::load_keys(shared.v, in, in.v, tile.kv_head(), keys);
    const bool busy = tile.warp_reads(keys);
    Strip<Tiling::kKeyStep> scores;
    if (busy) add_product<Tiling::kDim>(scores, shared.q.as_is(strip_top()), shared.k.transposed());

    finish_loading();
    const int next = tile.next_keys(keys + Tiling::kKeyStep, split, results.splits);
    if (next != tile.kNoKey) Tiling::load_keys(shared.k, in, in.k, tile.kv_head(), next);
    if (busy) {
      tile.mask(scores, keys);
      softmax.weigh(scores, in.scale * kLog2E);
      if (wants_values) add_product(softmax.sums, scores, shared.v.as_is());
    }
    keys = next;
  }

  softmax.finish();
  const Index first_row = split * in.q.rows;
  if (wants_values) tile.store(softmax.sums, results.out, in.head_dim, first_row);
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const Member own = tile.own(half);
    if (own.row >= 0 && lane() % kQuad == 0) results.lse[first_row + own.row][own.slot] = softmax.lse(half);
  }
}

template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads)
    attend(unsigned* counter, BucketedAttention in, AttentionResults results) {
  const int tasks = RangeTile<Tiling>::count(in) * results.splits;
  int& shared = shared_memory<AttendMemory<Tiling>>().task;
  for (int task = take_task(counter, shared); task < tasks; task = take_task(counter, shared)) {
    attend_tile<Tiling>(in, results, task);
  }
}

// One warp for each range.
__global__ void join_splits(AttentionResults parts, Index rows, int row_slots, int head_dim, AttentionResults whole) {
  const Index row = warp_number() / row_slots;
  const Index slot = warp_number() % row_slots;
  if (row >= rows) return;
  const auto lse_of = [&](int split) { return parts.lse[split * rows + row][slot]; };
  float largest = -1e30F;
  for (int split = lane(); split < parts.splits; split += kWarpSize) largest = fmaxf(largest, lse_of(split));
  largest = warp_max(largest);
  float total = 0;
  for (int split = lane(); split < parts.splits; split += kWarpSize) total += expf(lse_of(split) - largest);
  total = warp_sum(total);
  if (lane() == 0) whole.lse[row][slot] = largest + logf(total);
  if (whole.out.empty()) return;
  for (Index column = slot * head_dim + lane(); column < (slot + 1) * head_dim; column += kWarpSize) {
    float sum = 0;
#pragma unroll 4
    for (int split = 0; split < parts.splits; ++split) {
      sum += expf(lse_of(split) - largest) * *parts.out.address<float>(split * rows + row, column);
    }
    whole.out.set(row, column, total == 0 ? 0 : sum / total);
  }
}

// If there are too few tiles to fill a large GPU, each tile's keys are split among several blocks. The split ignores
// the actual GPU's size, so that the order of the sums depends only on shapes.
int choose_splits(Index tiles, Index keys) {
  constexpr Index kEnoughBlocks = 256;
  constexpr Index kFewestKeys = 256;
  int splits = 1;
  while (tiles * splits < kEnoughBlocks && keys >= kFewestKeys * 2 * splits) splits *= 2;
  return splits;
}

template <class Tiling>
void attend_with(const AttentionInputs& in, const View& out, const View& lse) {
  const Buckets buckets(in, Buckets::members_each(in) > Tiling::kRows);
  const Index tiles = RangeTile<Tiling>::count(buckets.attention());
  const int splits = choose_splits(tiles, in.k.rows);
  const Grid grid = blocks_sharing<AttendMemory<Tiling>>(tiles * splits, Tiling::kThreads);
  const AttentionResults whole{out, lse.as<float>(), 1};
  if (splits == 1) return launch_persistent(attend<Tiling>, grid, buckets.attention(), whole);

  const DeviceArray<float> outs(splits * out.size());
  const DeviceArray<float> lses(splits * lse.size());
  const AttentionResults parts{outs.view(splits * out.rows, out.columns), {lses.data(), lse.columns}, splits};
  launch_persistent(attend<Tiling>, grid, buckets.attention(), parts);
  launch(join_splits, a_warp_each(lse.size()), parts, lse.rows, static_cast<int>(lse.columns),
         static_cast<int>(in.head_dim), whole);
}

}  // namespace

void range_attention_forward(const AttentionInputs& in, View out, View lse) {
  if (!lse.empty()) with_tiling(in, [&](auto tiling) { attend_with<decltype(tiling)>(in, out, lse); });
}

void range_attention_backward(const AttentionInputs& in, View d_out, View lse, View row_term,
                              const AttentionGradients& gradients) {
  if (lse.empty()) return;
  const Buckets buckets(in, true);
  const AttentionSlopes slopes{d_out, lse.as<float>(), row_term.as<float>()};
  write_query_gradients(in, buckets, slopes, gradients);
  add_key_gradients(in, buckets, slopes, gradients);
}

}  // namespace spantrain::kernels::cuda
