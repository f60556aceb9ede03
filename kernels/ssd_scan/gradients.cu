// The gradients inside a chunk, given the state that enters it and the gradient of the one that leaves it.
#include "kernels/cuda/column_sums.cuh"
#include "kernels/ssd_scan/chunk.cuh"

namespace spantrain::kernels::cuda {
namespace {

struct HeadGradients {
  Matrix states, d_states, d_y;  // read
  Matrix d_x, d_dt;
  Rows<float> parameters;  // [chunks, 3 H]: each chunk's share for dt_bias, a_log and d
};

template <class Tiling>
struct HeadGradientMemory {
  typename Tiling::KeyTile b, c;
  typename Tiling::ValueTile x, d_y, state, d_state;
  ChunkDecays<Tiling> decays;
  // What flows along three kinds of path, before their steps.
  float paths[Tiling::kLength][Tiling::kLength + 1];  // from x[s] to y[t], decayed
  float read[Tiling::kLength];                        // from the entering state to y[t], not decayed
  float written[Tiling::kLength];                     // from x[s] to the leaving state, not decayed
  WarpTotals<float> totals;
};

// One head of one chunk. A warp's rows are the input tokens s, and its columns the output tokens t.
template <class Tiling>
class HeadBackward {
 public:
  __device__ __forceinline__ HeadBackward(const Scan& scan, const HeadGradients& out)
      : scan_(scan), out_(out), at_(scan, blockIdx.x / scan.heads, static_cast<int>(blockIdx.x % scan.heads)) {}

  __device__ __forceinline__ void run() {
    for (int p = 0; p < Tiling::head_width(scan_.head_dim); p += Tiling::kWidth) through_slice(p);
    const float d_skip = share_paths();
    through_steps(d_skip, block_sum(overlap_, shared_.totals));
  }

 private:
  static constexpr int kLength = Tiling::kLength;

  // d_x = into_state (b d_state) + (b c^T, weighed by decays and steps) d_y + d d_y
  __device__ __forceinline__ void through_slice(int p) {
    Strip<Tiling::kWidth> d_x;
    Strip<Tiling::kWidth> c_state;
    for (int n = 0; n < scan_.state_size; n += kLength) {
      load(n, p);
      if (p == 0) add_product<kLength>(b_dot_c_, shared_.b.as_is(strip_top()), shared_.c.transposed());
      add_product<kLength>(d_x, shared_.b.as_is(strip_top()), shared_.d_state.as_is());
      add_product<kLength>(c_state, shared_.c.as_is(strip_top()), shared_.state.as_is());
      for_each_run<Tiling::kThreads, kPack, 1>(shared_.state, [&](int row, int column) {
        const Pack state = load_pack(&shared_.state.at[row][column]);
        const Pack d_state = load_pack(&shared_.d_state.at[row][column]);
#pragma unroll
        for (int i = 0; i < kPack; ++i) overlap_ += state.at[i] * d_state.at[i];
      });
    }

    const float skip = scan_.d[at_.head()];
    for_each_element(
        [&](int half, int column, float& sum, float from_state) {
          const int token = strip_row(half);
          read_[half] += from_state * shared_.d_y(token, column);
          written_[half] += sum * shared_.x(token, column);
          sum = sum * shared_.decays.of_state(Flow::backward, token) + skip * shared_.d_y(token, column);
        },
        d_x, c_state);
    Strip<kLength> mixing = b_dot_c_;
    for_each_element(
        [&](int half, int t, float& weight) { weight *= shared_.decays.of_token(Flow::backward, strip_row(half), t); },
        mixing);
    add_product(d_x, mixing, shared_.d_y.as_is());
    at_.store_values(d_x, out_.d_x, p);
    add_product<Tiling::kWidth>(x_dot_d_y_, shared_.x.as_is(strip_top()), shared_.d_y.transposed());
  }

  __device__ __forceinline__ void load(int n, int p) {
    if (n + p > 0) __syncthreads();
    if (n == 0) at_.load_values(shared_.x, scan_.x, p);
    if (n == 0) at_.load_values(shared_.d_y, out_.d_y, p);
    at_.load_keys(shared_.b, scan_.b, n);
    at_.load_keys(shared_.c, scan_.c, n);
    at_.load_state(shared_.state, out_.states, n, p);
    at_.load_state(shared_.d_state, out_.d_states, n, p);
    if (n + p == 0) shared_.decays.compute(scan_, at_);
    finish_loading();
  }

  // Returns this thread's share of the gradient of d.
  __device__ __forceinline__ float share_paths() {
    float d_skip = 0;
    for_each_element(
        [&](int half, int t, float keys, float values) {
          const int s = strip_row(half);
          shared_.paths[s][t] = keys * values * shared_.decays.between(s, t);
          if (s == t) d_skip += values;
        },
        b_dot_c_, x_dot_d_y_);
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const float read = warp_sum<kQuad>(read_[half]);
      const float written = warp_sum<kQuad>(written_[half]);
      if (lane() % kQuad != 0) continue;
      shared_.read[strip_row(half)] = read;
      shared_.written[strip_row(half)] = written;
    }
    return d_skip;
  }

  // One thread for each token r. The gradient of its exponent, step[r] A, is the sum of all paths that decay across r.
  // They are summed as they are: a difference of running sums would leave noise, which a large |A| then multiplies.
  __device__ __forceinline__ void through_steps(float d_skip, float overlap) {
    const ChunkDecays<Tiling>& decays = shared_.decays;
    const int r = thread_in_block();
    float d_step = 0;
    if (r < kLength) {
      // paths[r][t] becomes all that flows from x[r] to token t or later, or out of the chunk.
      d_step = shared_.written[r] * decays.to_end[r];
#pragma unroll 8
      for (int t = kLength - 1; t >= 0; --t) {
        d_step += shared_.paths[r][t];
        shared_.paths[r][t] = d_step * decays.step[r];
      }
    }
    __syncthreads();

    float d_raw = 0;
    float d_a_log = 0;
    if (r < kLength && at_.row_of(r) >= 0) {
      float d_exponent = decays.whole() * overlap;
#pragma unroll 8
      for (int i = 0; i < kLength; ++i)
        d_exponent += i < r ? shared_.paths[i][r] : shared_.read[i] * decays.from_start[i];
      const float through_decay = d_exponent * -expf(scan_.a_log[at_.head()]);
      const bool clamped = decays.step[r] <= scan_.step_min || decays.step[r] >= scan_.step_max;
      d_raw = clamped ? 0 : (through_decay + d_step) / (1 + expf(-ChunkDecays<Tiling>::raw_step(scan_, at_, r)));
      d_a_log = through_decay * decays.step[r];
      out_.d_dt.set(at_.row_of(r), at_.head(), d_raw);
    }
    write_share(0, d_raw);
    write_share(1, d_a_log);
    write_share(2, d_skip);
  }

  __device__ __forceinline__ void write_share(int parameter, float own) {
    const float sum = block_sum(own, shared_.totals);
    if (thread_in_block() == 0) out_.parameters[at_.chunk()][parameter * scan_.heads + at_.head()] = sum;
  }

  HeadGradientMemory<Tiling>& shared_ = shared_memory<HeadGradientMemory<Tiling>>();
  const Scan& scan_;
  const HeadGradients& out_;
  HeadOfChunk<Tiling> at_;
  Strip<kLength> b_dot_c_, x_dot_d_y_;
  float read_[2] = {0, 0};
  float written_[2] = {0, 0};
  float overlap_ = 0;  // state . d_state
};

template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads, 1) head_gradients(Scan scan, HeadGradients out) {
  HeadBackward<Tiling>(scan, out).run();
}

// The gradient of c is, summed over the heads of its group,
//   from_start (d_y state^T) + (d_y x^T, weighed by decays and steps) b,
// and that of b is its mirror image.
struct GroupGradient {
  Flow flow;
  Matrix own_values, other_values, other_keys, states;
  Matrix result;
};

template <class Tiling>
struct GroupGradientMemory {
  typename Tiling::KeyTile keys;
  typename Tiling::ValueTile own, other, state;
  ChunkDecays<Tiling> decays;
};

// A block for each chunk, group and slice of the state's rows.
template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads) group_gradients(Scan scan, GroupGradient in) {
  auto& shared = shared_memory<GroupGradientMemory<Tiling>>();
  const auto slices = static_cast<unsigned>(ceil_div(scan.state_size, Tiling::kLength));
  const unsigned groups = scan.heads / scan.group_heads;
  const Index chunk = blockIdx.x / slices / groups;
  const int first_head = static_cast<int>(blockIdx.x / slices % groups) * scan.group_heads;
  const int n = static_cast<int>(blockIdx.x % slices) * Tiling::kLength;
  const HeadOfChunk<Tiling> group(scan, chunk, first_head);
  group.load_keys(shared.keys, in.other_keys, n);

  Strip<Tiling::kLength> sums;
  Strip<Tiling::kLength> mixing;
  for (int head = first_head; head < first_head + scan.group_heads; ++head) {
    const HeadOfChunk<Tiling> at(scan, chunk, head);
    Strip<Tiling::kLength> through_state;
    Strip<Tiling::kLength> through_tokens;
    for (int p = 0; p < Tiling::head_width(scan.head_dim); p += Tiling::kWidth) {
      __syncthreads();
      at.load_values(shared.own, in.own_values, p);
      at.load_values(shared.other, in.other_values, p);
      at.load_state(shared.state, in.states, n, p);
      if (p == 0) shared.decays.compute(scan, at);
      finish_loading();
      add_product<Tiling::kWidth>(through_state, shared.own.as_is(strip_top()), shared.state.transposed());
      add_product<Tiling::kWidth>(through_tokens, shared.own.as_is(strip_top()), shared.other.transposed());
    }
    for_each_element(
        [&](int half, int column, float& sum, float of_state, float& weight, float of_token) {
          sum += of_state * shared.decays.of_state(in.flow, strip_row(half));
          weight += of_token * shared.decays.of_token(in.flow, strip_row(half), column);
        },
        sums, through_state, mixing, through_tokens);
  }
  add_product(sums, mixing, shared.keys.as_is());
  group.store_keys(sums, in.result, n);
}

}  // namespace

void write_scan_gradients(const Scan& scan, const Matrix& states, const Matrix& d_states, const Matrix& d_y,
                          const ScanOperands& gradients) {
  const DeviceArray<float> shares(scan.chunk_count * 3 * scan.heads);
  const View parameters = shares.view(scan.chunk_count, Index{3} * scan.heads);
  with_tiling(scan, [&](auto tiling) {
    using Tiling = decltype(tiling);
    launch(head_gradients<Tiling>,
           blocks_sharing<HeadGradientMemory<Tiling>>(scan.chunk_count * scan.heads, Tiling::kThreads), scan,
           {states, d_states, d_y, gradients.x, gradients.dt, parameters.as<float>()});
    const Grid groups = blocks_sharing<GroupGradientMemory<Tiling>>(
        scan.chunk_count * (scan.heads / scan.group_heads) * ceil_div(scan.state_size, Tiling::kLength),
        Tiling::kThreads);
    launch(group_gradients<Tiling>, groups, scan, {Flow::forward, d_y, scan.x, scan.b, states, gradients.c});
    launch(group_gradients<Tiling>, groups, scan, {Flow::backward, scan.x, d_y, scan.c, d_states, gradients.b});
  });

  Range columns{0, scan.heads};
  for (const View& total : {gradients.dt_bias, gradients.a_log, gradients.d}) {
    add_column_sums(parameters.slice_columns(columns), total);
    columns = {columns.end, columns.end + scan.heads};
  }
}

}  // namespace spantrain::kernels::cuda
