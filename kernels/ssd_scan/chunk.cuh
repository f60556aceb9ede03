// What the GPU's scan kernels share: their tiles' sizes, a block's chunk and head, and that head's decays.
#pragma once

#include "kernels/chunks.h"
#include "kernels/cuda/runtime.cuh"
#include "kernels/cuda/strip.cuh"
#include "kernels/ssd_scan/ssd_scan.h"

namespace spantrain::kernels::cuda {

// A warp has 16 tokens of a chunk. The state is worked on in slices [kLength, kWidth] of its [N, P], so any size fits.
template <class T, int kChunkLength, int kSliceWidth>
struct ScanTiling {
  static constexpr int kLength = kChunkLength;
  static constexpr int kWidth = kSliceWidth;
  static constexpr int kThreads = kLength / kStripRows * kWarpSize;

  // On tensor cores a head is one slice, and knowing that spares registers.
  static constexpr int head_width(int head_dim) { return std::is_same_v<T, Bf16> ? kWidth : head_dim; }

  using KeyTile = Tile<T, kLength, kLength>;   // tokens of b or c
  using ValueTile = Tile<T, kLength, kWidth>;  // tokens of x or d_y, or a slice of a state
};

// The inputs as kernels see them.
struct Scan {
  Matrix x, b, c, dt;
  const float *dt_bias, *a_log, *d;
  const Chunk* chunks;
  Index chunk_count;
  int heads, group_heads, head_dim, state_size;
  float step_min, step_max;
};

// Calls body(tiling).
template <class Body>
void with_tiling(const Scan& scan, const Body& body) {
  if (scan_chunk_length(scan.state_size) == 32) return body(ScanTiling<float, 32, 32>());
  const bool for_tensor_cores = scan.x.narrow && scan.b.narrow && scan.c.narrow && scan.state_size % 64 == 0;
  if (for_tensor_cores && scan.head_dim == 64) return body(ScanTiling<Bf16, 64, 64>());
  return for_tensor_cores && scan.head_dim == 80 ? body(ScanTiling<Bf16, 64, 80>()) : body(ScanTiling<float, 64, 32>());
}

// The backward pass mirrors the forward one: d_y takes the place of x, b and c swap, and time runs the other way.
enum class Flow : std::uint8_t { forward, backward };

// One head of one chunk. `n` and `p` are where a slice starts.
template <class Tiling>
class HeadOfChunk {
 public:
  __device__ __forceinline__ HeadOfChunk(const Scan& scan, Index chunk, int head)
      : scan_(scan),
        chunk_(chunk),
        first_row_(scan.chunks[chunk].rows.begin),
        count_(static_cast<int>(scan.chunks[chunk].rows.size())),
        head_(head),
        head_dim_(Tiling::head_width(scan.head_dim)) {}

  __device__ __forceinline__ Index chunk() const { return chunk_; }
  __device__ __forceinline__ int head() const { return head_; }
  __device__ __forceinline__ Index row_of(int token) const { return token < count_ ? first_row_ + token : -1; }

  __device__ __forceinline__ void load_keys(typename Tiling::KeyTile& tile, const Matrix& from, int n) const {
    start_loading<Tiling::kThreads>(tile, from, scan_.state_size, scan_.state_size - n,
                                    [&](int token) { return key(token, n); });
  }
  __device__ __forceinline__ void load_values(typename Tiling::ValueTile& tile, const Matrix& from, int p) const {
    start_loading<Tiling::kThreads>(tile, from, head_dim_, head_dim_ - p, [&](int token) { return value(token, p); });
  }
  __device__ __forceinline__ void load_state(typename Tiling::ValueTile& tile, const Matrix& from, int n, int p) const {
    start_loading_fp32<Tiling::kThreads>(tile, from, head_dim_, head_dim_ - p,
                                         [&](int row) { return state(n + row, p); });
  }

  __device__ __forceinline__ void store_keys(const Strip<Tiling::kLength>& strip, const Matrix& to, int n) const {
    store_strip(strip, to, scan_.state_size - n, [&](int token) { return key(token, n); });
  }
  __device__ __forceinline__ void store_values(const Strip<Tiling::kWidth>& strip, const Matrix& to, int p) const {
    store_strip(strip, to, head_dim_ - p, [&](int token) { return value(token, p); });
  }
  __device__ __forceinline__ void store_state(const Strip<Tiling::kWidth>& strip, const Matrix& to, int n,
                                              int p) const {
    store_strip(strip, to, head_dim_ - p, [&](int row) { return state(n + row, p); });
  }

 private:
  __device__ __forceinline__ Cell key(int token, int n) const {
    return {row_of(token), head_ / scan_.group_heads * scan_.state_size + n};
  }
  __device__ __forceinline__ Cell value(int token, int p) const { return {row_of(token), head_ * head_dim_ + p}; }
  __device__ __forceinline__ Cell state(int n, int p) const {
    return {n < scan_.state_size ? chunk_ : -1, (Index{head_} * scan_.state_size + n) * head_dim_ + p};
  }

  const Scan& scan_;
  Index chunk_;
  Index first_row_;
  int count_;
  int head_;
  int head_dim_;
};

// For a grid of a block for each chunk, head and slice of the head's columns.
template <class Tiling>
struct HeadSlices {
  static constexpr Index each(const Scan& scan) { return ceil_div(Tiling::head_width(scan.head_dim), Tiling::kWidth); }

  template <class Shared>
  static Grid grid(const Scan& scan) {
    return blocks_sharing<Shared>(scan.chunk_count * scan.heads * each(scan), Tiling::kThreads);
  }

  static __device__ __forceinline__ HeadOfChunk<Tiling> head(const Scan& scan) {
    const unsigned number = blockIdx.x / static_cast<unsigned>(each(scan));
    return {scan, number / scan.heads, static_cast<int>(number % scan.heads)};
  }
  static __device__ __forceinline__ int first_column(const Scan& scan) {
    return static_cast<int>(blockIdx.x % static_cast<unsigned>(each(scan))) * Tiling::kWidth;
  }
};

// In shared memory, by token; past the chunk's end, steps are zero. The decay from s to t is the power of a difference
// of summed exponents. Those can be in the millions, so they are summed in double and kept as two floats.
template <class Tiling>
struct ChunkDecays {
  static constexpr int kLength = Tiling::kLength;

  float step[kLength];
  float high[kLength];  // with low: log2 of from_start
  float low[kLength];
  float from_start[kLength];  // the decay of the entering state up to and with this token
  float to_end[kLength];      // the decay after this token

  // The first warp computes the decays. They may be read after a barrier.
  __device__ __forceinline__ void compute(const Scan& scan, const HeadOfChunk<Tiling>& at) {
    if (warp_in_block() != 0) return;
    constexpr int kEach = kLength / kWarpSize;
    const double rate = -expf(scan.a_log[at.head()]) * 1.4426950408889634;
    double exponents[kEach];
    double whole = 0;
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      const int token = i * kWarpSize + lane();
      const float own = step[token] = at.row_of(token) < 0 ? 0 : step_of(scan, raw_step(scan, at, token));
      exponents[i] = whole + warp_prefix_sum(own * rate);
      whole = __shfl_sync(kWholeWarp, exponents[i], kWarpSize - 1);
    }
#pragma unroll
    for (int i = 0; i < kEach; ++i) {
      const int token = i * kWarpSize + lane();
      high[token] = static_cast<float>(exponents[i]);
      low[token] = static_cast<float>(exponents[i] - high[token]);
      from_start[token] = ptx::exp2(high[token]);
      to_end[token] = ptx::exp2(static_cast<float>(whole - exponents[i]));
    }
  }

  static __device__ __forceinline__ float raw_step(const Scan& scan, const HeadOfChunk<Tiling>& at, int token) {
    return scan.dt.get(at.row_of(token), at.head()) + scan.dt_bias[at.head()];
  }

  // NaN propagates.
  static __device__ __forceinline__ float step_of(const Scan& scan, float raw) {
    const float softplus = fmaxf(raw, 0) + log1pf(expf(-fabsf(raw)));
    return softplus < scan.step_min ? scan.step_min : softplus > scan.step_max ? scan.step_max : softplus;
  }

  __device__ __forceinline__ float whole() const { return from_start[kLength - 1]; }
  __device__ __forceinline__ float into_state(int s) const { return step[s] * to_end[s]; }
  __device__ __forceinline__ float between(int s, int t) const {
    return s <= t ? ptx::exp2((high[t] - high[s]) + (low[t] - low[s])) : 0;
  }

  // How much of the chunk's state reaches token `own`, and how much of token `other` does.
  __device__ __forceinline__ float of_state(Flow flow, int own) const {
    return flow == Flow::forward ? from_start[own] : into_state(own);
  }
  __device__ __forceinline__ float of_token(Flow flow, int own, int other) const {
    const int s = flow == Flow::forward ? other : own;
    return step[s] * between(s, own + other - s);
  }
};

// Forward, states[i] becomes the state that enters chunk i, and `values` is x. Backward, it becomes the gradient of
// the state that leaves chunk i, and `values` is d_y.
void pass_states(const Scan& scan, Flow flow, std::span<const Index> starts, const Matrix& values, const View& carried,
                 const View& states);

// Given the states and their gradients, writes the gradients of x, b, c and dt, and adds to those of the parameters.
void write_scan_gradients(const Scan& scan, const Matrix& states, const Matrix& d_states, const Matrix& d_y,
                          const ScanOperands& gradients);

}  // namespace spantrain::kernels::cuda
