// Sorts ranges on the GPU by the keys that they read, so that neighbours make dense tiles.
#pragma once

#include "kernels/cuda/matrix.cuh"
#include "kernels/cuda/runtime.cuh"
#include "kernels/range_attention/range_attention.h"

namespace spantrain::kernels::cuda {

// Ranges share a bucket if they have the same KV head, last block and length in blocks. A block has this many keys.
constexpr int kBucketKeys = 64;

// One range. An empty one is [0, 0).
struct alignas(16) Member {
  int row;
  int slot;  // in its row: head * S + s
  int begin;
  int end;

  __device__ __forceinline__ int end_block() const { return (end + kBucketKeys - 1) / kBucketKeys; }
  __device__ __forceinline__ bool reads(int key) const { return begin <= key && key < end; }
  __device__ __forceinline__ bool reads_any(int first, int count) const { return begin < first + count && first < end; }
  __device__ __forceinline__ bool reads_all(int first, int count) const {
    return begin <= first && first + count <= end;
  }
};

// The inputs as kernels see them.
struct BucketedAttention {
  Matrix q, k, v;
  const Member* members;  // [KV heads, members_each]: by last block, then by length
  const int* longest;     // the most keys that a range reads
  int kv_heads;
  int members_each;
  int head_dim;
  int slots;
  float scale;  // 1 / sqrt(D)

  // The range at `place` in the sorted order. From `end` on, a placeholder that belongs to no row.
  __device__ __forceinline__ Member member(int place, int end) const {
    return place < end ? members[place] : Member{-1, 0, 0, 0};
  }
};

class Buckets {
 public:
  // Sorting is needless if one tile takes all ranges of a KV head, as in decoding.
  Buckets(const AttentionInputs& in, bool sorted);

  static Index members_each(const AttentionInputs& in) { return in.ranges.size() / 2 / in.kv_heads(); }
  const BucketedAttention& attention() const { return attention_; }

 private:
  DeviceArray<Member> members_;
  DeviceArray<int> longest_;
  BucketedAttention attention_;
};

}  // namespace spantrain::kernels::cuda
