// The tile sizes and tile loading that the GPU's attention kernels share.
#pragma once

#include "kernels/cuda/strip.cuh"
#include "kernels/range_attention/buckets.cuh"

namespace spantrain::kernels::cuda {

// A block owns kRows ranges and steps through their keys, or owns kRows keys and steps through their ranges. Heads
// smaller than kDim are padded with zeros. Steps are as long as registers and an sm_86's shared memory allow.
template <class T, int kHeadDim>
struct AttentionTiling {
  static constexpr bool kTensorCores = std::is_same_v<T, Bf16>;
  static constexpr int kDim = kHeadDim;
  static constexpr int kRows = kDim <= 128 ? 64 : 32;
  static constexpr int kThreads = kRows / kStripRows * kWarpSize;
  static constexpr int kRangeStep = kTensorCores || kDim <= 64 ? 32 : 16;
  static constexpr int kKeyStep = kTensorCores ? 64 : kRangeStep;

  template <int kHeight>
  using HeadTile = Tile<T, kHeight, kDim>;

  // The rows of keys or values from `first` on.
  template <int kHeight>
  static __device__ __forceinline__ void load_keys(HeadTile<kHeight>& tile, const BucketedAttention& in,
                                                   const Matrix& from, int kv_head, int first) {
    start_loading<kThreads>(tile, from, in.head_dim, in.head_dim, [&](int row) {
      return Cell{first + row < from.rows ? first + row : -1, kv_head * in.head_dim};
    });
  }

  // The queries, or the gradients of the outputs, of the ranges member_of(0), member_of(1), ...
  template <int kHeight, class MemberOf>
  static __device__ __forceinline__ void load_heads(HeadTile<kHeight>& tile, const BucketedAttention& in,
                                                    const Matrix& from, const MemberOf& member_of) {
    start_loading<kThreads>(tile, from, in.head_dim, in.head_dim, [&](int row) {
      const Member member = member_of(row);
      return Cell{member.row, member.slot / in.slots * in.head_dim};
    });
  }
};

inline bool takes_tensor_cores(const AttentionInputs& in) {
  return in.q.dtype == DType::bf16 && in.k.dtype == DType::bf16 && in.v.dtype == DType::bf16 &&
         (in.head_dim == 64 || in.head_dim == 128);
}

// Calls body(tiling).
template <class Body>
void with_tiling(const AttentionInputs& in, const Body& body) {
  require(in.head_dim <= 256, "head_dim is {}, and the GPU's attention takes 256 at most; use --device cpu",
          in.head_dim);
  if (takes_tensor_cores(in))
    return in.head_dim == 64 ? body(AttentionTiling<Bf16, 64>()) : body(AttentionTiling<Bf16, 128>());
  if (in.head_dim <= 32) return body(AttentionTiling<float, 32>());
  if (in.head_dim <= 64) return body(AttentionTiling<float, 64>());
  return in.head_dim <= 128 ? body(AttentionTiling<float, 128>()) : body(AttentionTiling<float, 256>());
}

// What the backward kernels read besides the inputs.
struct AttentionSlopes {
  Matrix d_out;
  Rows<const float> lse;
  Rows<const float> row_term;
};

// The backward pass is two kernels, each the sole writer of its sums: one kernel would need atomics for half of them.
void write_query_gradients(const AttentionInputs& in, const Buckets& buckets, const AttentionSlopes& slopes,
                           const AttentionGradients& out);
void add_key_gradients(const AttentionInputs& in, const Buckets& buckets, const AttentionSlopes& slopes,
                       const AttentionGradients& out);

}  // namespace spantrain::kernels::cuda
