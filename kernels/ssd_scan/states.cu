// Computes the states between chunks. All chunks compute their own contributions in parallel; then a cheap recurrence
// carries them from chunk to chunk.
#include <vector>

#include "kernels/ssd_scan/chunk.cuh"

namespace spantrain::kernels::cuda {
namespace {

template <class Tiling>
struct ShareMemory {
  typename Tiling::KeyTile keys;
  typename Tiling::ValueTile values;
  ChunkDecays<Tiling> decays;
};

// states[chunk] = keys^T (values, each weighed by how much of it leaves the chunk).
template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads)
    write_shares(Scan scan, Flow flow, Matrix keys, Matrix values, Matrix states, float* whole_decays) {
  auto& shared = shared_memory<ShareMemory<Tiling>>();
  const HeadOfChunk<Tiling> at = HeadSlices<Tiling>::head(scan);
  const int p = HeadSlices<Tiling>::first_column(scan);
  at.load_values(shared.values, values, p);
  shared.decays.compute(scan, at);
  finish_loading();
  if (p == 0 && thread_in_block() == 0) whole_decays[at.chunk() * scan.heads + at.head()] = shared.decays.whole();
  for_each_run<Tiling::kThreads, kPack, 1>(shared.values, [&](int token, int column) {
    const float weight = flow == Flow::forward ? shared.decays.into_state(token) : shared.decays.from_start[token];
    Pack pack = load_pack(&shared.values.at[token][column]);
#pragma unroll
    for (float& value : pack.at) value *= weight;
    store_pack(pack, &shared.values.at[token][column]);
  });

  for (int n = 0; n < scan.state_size; n += Tiling::kLength) {
    if (n > 0) __syncthreads();
    at.load_keys(shared.keys, keys, n);
    finish_loading();
    Strip<Tiling::kWidth> share;
    add_product<Tiling::kLength>(share, shared.keys.transposed(strip_top()), shared.values.as_is());
    at.store_state(share, states, n, p);
  }
}

struct Sequences {
  const Index* first_chunk;  // [count + 1]
  Index count;
};

// A thread takes a pack of one head's state along one sequence, and swaps each share for the state before it.
__global__ void hand_on(Scan scan, Flow flow, Sequences sequences, const float* whole_decays, Matrix carried,
                        Matrix states) {
  const Index area = Index{scan.state_size} * scan.head_dim;
  const Index packs = ceil_div(area, kPack);
  const Index sequence = thread_number() / (packs * scan.heads);
  if (sequence >= sequences.count) return;
  const Index head = thread_number() / packs % scan.heads;
  const Index column = head * area + thread_number() % packs * kPack;
  const Index count = (head + 1) * area - column;
  const Range chunks{sequences.first_chunk[sequence], sequences.first_chunk[sequence + 1]};
  const auto chunk_at = [&](Index i) { return flow == Flow::forward ? chunks.begin + i : chunks.end - 1 - i; };

  Pack state = carried.empty() ? Pack{} : carried.load(0, column, count);
  Pack share = chunks.empty() ? Pack{} : states.load(chunk_at(0), column, count);
  for (Index i = 0; i < chunks.size(); ++i) {
    const Pack next = i + 1 < chunks.size() ? states.load(chunk_at(i + 1), column, count) : Pack{};  // a step ahead
    const float decay = whole_decays[chunk_at(i) * scan.heads + head];
    states.store(chunk_at(i), column, count, state);
#pragma unroll
    for (int j = 0; j < kPack; ++j) state.at[j] = decay * state.at[j] + share.at[j];
    share = next;
  }
  if (!carried.empty()) carried.store(0, column, count, state);
}

std::vector<Index> first_chunks(std::span<const Index> starts, Index state_size) {
  std::vector<Index> firsts{0};
  for (size_t i = 0; i + 1 < starts.size(); ++i)
    firsts.push_back(firsts.back() + scan_chunk_count(starts.subspan(i, 2), state_size));
  return firsts;
}

}  // namespace

void pass_states(const Scan& scan, Flow flow, std::span<const Index> starts, const Matrix& values, const View& carried,
                 const View& states) {
  const DeviceArray<float> whole_decays(scan.chunk_count * scan.heads);
  with_tiling(scan, [&](auto tiling) {
    using Tiling = decltype(tiling);
    launch(write_shares<Tiling>, HeadSlices<Tiling>::template grid<ShareMemory<Tiling>>(scan), scan, flow,
           flow == Flow::forward ? scan.b : scan.c, values, states, whole_decays.data());
  });
  const DeviceArray<Index> firsts(first_chunks(starts, scan.state_size));
  const Sequences sequences{firsts.data(), firsts.size() - 1};
  launch(hand_on, a_thread_each(sequences.count * scan.heads * ceil_div(Index{scan.state_size} * scan.head_dim, kPack)),
         scan, flow, sequences, whole_decays.data(), carried, states);
}

}  // namespace spantrain::kernels::cuda
