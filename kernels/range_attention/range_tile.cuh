// A block's tile of adjacent ranges, and its iteration over the keys that they read.
#pragma once

#include "kernels/range_attention/tiling.cuh"

namespace spantrain::kernels::cuda {

template <class Tiling>
class RangeTile {
 public:
  static constexpr int kRows = Tiling::kRows;
  static constexpr int kStep = Tiling::kKeyStep;
  static constexpr int kNoKey = std::numeric_limits<int>::max();

  static constexpr int count(const BucketedAttention& in) {
    return in.kv_heads * static_cast<int>(ceil_div(in.members_each, kRows));
  }

  // Tiles are numbered from the last ranges down, for those are the long ones. `members` is shared memory; this is a
  // barrier.
  __device__ __forceinline__ RangeTile(const BucketedAttention& in, int number, Member (&members)[kRows])
      : members_(members), kv_head_(number % in.kv_heads) {
    const int first = kv_head_ * in.members_each + (count(in) - 1 - number) / in.kv_heads * kRows;
    if (thread_in_block() < kRows)
      members[thread_in_block()] = in.member(first + thread_in_block(), (kv_head_ + 1) * in.members_each);
    __syncthreads();
  }

  __device__ __forceinline__ int kv_head() const { return kv_head_; }
  __device__ __forceinline__ Member operator()(int row) const { return members_[row]; }
  // One of the two ranges whose sums this lane holds.
  __device__ __forceinline__ Member own(int half) const { return members_[strip_row(half)]; }

  // Keys are processed in steps of kStep from key 0. The steps are assigned round-robin to `splits` blocks, a power of
  // two. Returns the first key of this block's next step, from `key` on, that some range reads. Gaps between ranges are
  // therefore skipped.
  __device__ __forceinline__ int next_keys(int key, int split = 0, int splits = 1) const {
    int next = kNoKey;
#pragma unroll
    for (int row = 0; row < kRows; row += kWarpSize) {
      const Member member = members_[row + lane()];
      const int step = max(key, member.begin) / kStep;
      const int first = (step + ((split - step) & (splits - 1))) * kStep;
      if (first < member.end) next = min(next, first);
    }
    return __reduce_min_sync(kWholeWarp, next);
  }

  __device__ __forceinline__ bool warp_reads(int first_key) const {
    return __any_sync(kWholeWarp, members_[strip_top() + lane() % kStripRows].reads_any(first_key, kStep)) != 0;
  }

  // Sets the scores of keys outside their ranges to -infinity.
  __device__ __forceinline__ void mask(Strip<kStep>& scores, int first_key) const {
    const Member ranges[2] = {own(0), own(1)};
    if (ranges[0].reads_all(first_key, kStep) && ranges[1].reads_all(first_key, kStep)) return;
    for_each_element(
        [&](int half, int column, float& score) {
          if (!ranges[half].reads(first_key + column)) score = -kInfinity;
        },
        scores);
  }

  // Writes a row of sums to each range's slot of `to`, from row `first_row` on.
  __device__ __forceinline__ void store(const Strip<Tiling::kDim>& sums, const Matrix& to, int head_dim,
                                        Index first_row = 0) const {
    store_strip(sums, to, head_dim, [&](int row) {
      const Member member = members_[row];
      return Cell{member.row < 0 ? -1 : first_row + member.row, Index{member.slot} * head_dim};
    });
  }

 private:
  const Member* members_;
  int kv_head_;
};

}  // namespace spantrain::kernels::cuda
