// Computes d_q. It iterates over the keys as the forward kernel does, but loads the values before the keys.
#include "kernels/range_attention/range_tile.cuh"

namespace spantrain::kernels::cuda {
namespace {

template <class Tiling>
struct QueryGradientMemory {
  typename Tiling::template HeadTile<Tiling::kRows> q, d_out;
  typename Tiling::template HeadTile<Tiling::kKeyStep> k, v;
  Member members[Tiling::kRows];
  int task;
};

template <class Tiling>
__device__ __forceinline__ void differentiate_tile(const BucketedAttention& in, const AttentionSlopes& slopes,
                                                   const Matrix& d_q_slots, int task) {
  auto& shared = shared_memory<QueryGradientMemory<Tiling>>();
  const RangeTile<Tiling> tile(in, task, shared.members);
  float lse[2];
  float row_term[2];
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const Member own = tile.own(half);
    lse[half] = own.end > 0 ? slopes.lse[own.row][own.slot] * kLog2E : 0;
    row_term[half] = own.end > 0 ? slopes.row_term[own.row][own.slot] : 0;
  }

  Strip<Tiling::kDim> d_q;
  int keys = tile.next_keys(0);
  if (keys != tile.kNoKey) {
    Tiling::load_heads(shared.q, in, in.q, tile);
    Tiling::load_heads(shared.d_out, in, slopes.d_out, tile);
    Tiling::load_keys(shared.v, in, in.v, tile.kv_head(), keys);
  }
  while (keys != tile.kNoKey) {
    finish_loading();
    Tiling::load_keys(shared.k, in, in.k, tile.kv_head(), keys);
    const bool busy = tile.warp_reads(keys);
    Strip<Tiling::kKeyStep> d_scores;
    if (busy) add_product<Tiling::kDim>(d_scores, shared.d_out.as_is(strip_top()), shared.v.transposed());

    finish_loading();
    const int next = tile.next_keys(keys + Tiling::kKeyStep);
    if (next != tile.kNoKey) Tiling::load_keys(shared.v, in, in.v, tile.kv_head(), next);
    if (busy) {
      Strip<Tiling::kKeyStep> scores;
      add_product<Tiling::kDim>(scores, shared.q.as_is(strip_top()), shared.k.transposed());
      tile.mask(scores, keys);
      for_each_element(
          [&](int half, int, float& d_score, float score) {
            d_score = ptx::exp2(score * (in.scale * kLog2E) - lse[half]) * (d_score - row_term[half]);
          },
          d_scores, scores);
      add_product(d_q, d_scores, shared.k.as_is());
    }
    keys = next;
  }
  for_each_element([&](int, int, float& sum) { sum *= in.scale; }, d_q);
  tile.store(d_q, d_q_slots, in.head_dim);
}

template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads)
    query_gradients(unsigned* counter, BucketedAttention in, AttentionSlopes slopes, Matrix d_q_slots) {
  const int tasks = RangeTile<Tiling>::count(in);
  int& shared = shared_memory<QueryGradientMemory<Tiling>>().task;
  for (int task = take_task(counter, shared); task < tasks; task = take_task(counter, shared)) {
    differentiate_tile<Tiling>(in, slopes, d_q_slots, task);
  }
}

// One thread for each pack of a head.
__global__ void sum_slots(Matrix d_q_slots, int slots, int head_dim, Matrix d_q) {
  const Index packs = ceil_div(head_dim, kPack);
  const Index heads = d_q.columns / head_dim;
  const Index row = thread_number() / (packs * heads);
  const Index head = thread_number() / packs % heads;
  const Index first = thread_number() % packs * kPack;
  if (row >= d_q.rows) return;
  Pack sum{};
  for (int slot = 0; slot < slots; ++slot) {
    const Pack part = d_q_slots.load(row, (head * slots + slot) * head_dim + first, head_dim - first);
#pragma unroll
    for (int i = 0; i < kPack; ++i) sum.at[i] += part.at[i];
  }
  d_q.store(row, head * head_dim + first, head_dim - first, sum);
}

}  // namespace

void write_query_gradients(const AttentionInputs& in, const Buckets& buckets, const AttentionSlopes& slopes,
                           const AttentionGradients& out) {
  View slots = in.slots() == 1 ? out.d_q : out.d_q_slots;
  // The general path rounds a result once, so its parts must wait in fp32.
  const bool widened = in.slots() > 1 && slots.dtype == DType::bf16 && !takes_tensor_cores(in);
  const DeviceArray<float> wide(widened ? slots.size() : 0);
  if (widened) slots = wide.view(slots.rows, slots.columns);

  with_tiling(in, [&](auto tiling) {
    using Tiling = decltype(tiling);
    const int tiles = RangeTile<Tiling>::count(buckets.attention());
    launch_persistent(query_gradients<Tiling>, blocks_sharing<QueryGradientMemory<Tiling>>(tiles, Tiling::kThreads),
                      buckets.attention(), slopes, slots);
  });
  if (in.slots() == 1) return;
  launch(sum_slots, a_thread_each(in.q.rows * in.heads() * ceil_div(in.head_dim, kPack)), slots,
         static_cast<int>(in.slots()), static_cast<int>(in.head_dim), out.d_q);
}

}  // namespace spantrain::kernels::cuda
