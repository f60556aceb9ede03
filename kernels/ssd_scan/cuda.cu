// The scan on the GPU, parallel over chunks and heads: first the states between chunks, then all outputs at once.
#include "kernels/ssd_scan/chunk.cuh"

namespace spantrain::kernels::cuda {
namespace {

template <class Tiling>
struct OutputMemory {
  typename Tiling::KeyTile b, c;
  typename Tiling::ValueTile x, state;
  ChunkDecays<Tiling> decays;
};

// y = from_start (c state) + (c b^T, weighed by decays and steps) x + d x
template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads, 2) write_outputs(Scan scan, Matrix states, Matrix all_y) {
  auto& shared = shared_memory<OutputMemory<Tiling>>();
  const HeadOfChunk<Tiling> at = HeadSlices<Tiling>::head(scan);
  const int p = HeadSlices<Tiling>::first_column(scan);
  Strip<Tiling::kLength> mixing;
  Strip<Tiling::kWidth> y;
  at.load_values(shared.x, scan.x, p);
  for (int n = 0; n < scan.state_size; n += Tiling::kLength) {
    if (n > 0) __syncthreads();
    at.load_keys(shared.b, scan.b, n);
    at.load_keys(shared.c, scan.c, n);
    at.load_state(shared.state, states, n, p);
    if (n == 0) shared.decays.compute(scan, at);
    finish_loading();
    add_product<Tiling::kLength>(mixing, shared.c.as_is(strip_top()), shared.b.transposed());
    add_product<Tiling::kLength>(y, shared.c.as_is(strip_top()), shared.state.as_is());
  }

  const float skip = scan.d[at.head()];
  for_each_element(
      [&](int half, int column, float& sum) {
        sum = sum * shared.decays.of_state(Flow::forward, strip_row(half)) + skip * shared.x(strip_row(half), column);
      },
      y);
  for_each_element(
      [&](int half, int s, float& weight) { weight *= shared.decays.of_token(Flow::forward, strip_row(half), s); },
      mixing);
  add_product(y, mixing, shared.x.as_is());
  at.store_values(y, all_y, p);
}

// The inputs, with the table of their chunks on the GPU.
class ChunkedScan {
 public:
  ChunkedScan(const ScanOperands& in, const ScanSettings& settings)
      : chunks_(cut_into_chunks(settings.starts, in.x.rows, scan_chunk_length(in.b.columns / settings.groups))),
        scan_{.x = in.x,
              .b = in.b,
              .c = in.c,
              .dt = in.dt,
              .dt_bias = in.dt_bias.as<float>().data,
              .a_log = in.a_log.as<float>().data,
              .d = in.d.as<float>().data,
              .chunks = chunks_.data(),
              .chunk_count = chunks_.size(),
              .heads = static_cast<int>(in.dt.columns),
              .group_heads = static_cast<int>(in.dt.columns / settings.groups),
              .head_dim = static_cast<int>(in.x.columns / in.dt.columns),
              .state_size = static_cast<int>(in.b.columns / settings.groups),
              .step_min = settings.step_min,
              .step_max = settings.step_max} {}

  const Scan& scan() const { return scan_; }

 private:
  DeviceArray<Chunk> chunks_;
  Scan scan_;
};

}  // namespace

void ssd_scan_forward(const ScanOperands& in, const ScanSettings& settings, View carried, View states, View y) {
  const ChunkedScan chunked(in, settings);
  const Scan& scan = chunked.scan();
  pass_states(scan, Flow::forward, settings.starts, in.x, carried, states);
  if (y.empty()) return;
  with_tiling(scan, [&](auto tiling) {
    using Tiling = decltype(tiling);
    launch(write_outputs<Tiling>, HeadSlices<Tiling>::template grid<OutputMemory<Tiling>>(scan), scan, states, y);
  });
}

void ssd_scan_backward(const ScanOperands& in, const ScanSettings& settings, View states, View d_y, View d_states,
                       const ScanOperands& gradients, View d_carried) {
  const ChunkedScan chunked(in, settings);
  pass_states(chunked.scan(), Flow::backward, settings.starts, d_y, d_carried, d_states);
  if (gradients.x.empty()) return;
  write_scan_gradients(chunked.scan(), states, d_states, d_y, gradients);
}

}  // namespace spantrain::kernels::cuda
