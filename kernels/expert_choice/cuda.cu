// A warp takes a token, and the experts are divided among its lanes.
#include <numeric>
#include <vector>

#include "kernels/cuda/block.cuh"
#include "kernels/cuda/sort.cuh"
#include "kernels/expert_choice/expert_choice.h"

namespace spantrain::kernels::cuda {
namespace {

// A candidate's merit and number in one word, larger for the better one. The next choice is the best below the last,
// so nothing is stored or struck out, and there may be any number of experts.
using Standing = unsigned long long;
constexpr Standing kAboveAll = ~Standing{0};

// A NaN wins, so that it reaches the weights.
__device__ Standing standing_of(float merit, int number) {
  const unsigned bits = __float_as_uint(merit);
  const unsigned rising = bits >> 31 != 0 ? ~bits : bits | 0x80000000U;
  const bool is_nan = (bits & 0x7fffffffU) > 0x7f800000U;
  return Standing{is_nan ? 0xfffffffeU : rising} << 32 | ~static_cast<unsigned>(number);
}

__device__ int number_of(Standing standing) { return static_cast<int>(~static_cast<unsigned>(standing)); }

// The whole warp calls it.
template <class MeritOf>
__device__ Standing best_below(Standing last, int count, const MeritOf& merit_of) {
  Standing best = 0;
  for (int i = lane(); i < count; i += kWarpSize) {
    const Standing standing = standing_of(merit_of(i), i);
    if (standing < last && standing > best) best = standing;
  }
  return warp_reduce(best, [](Standing a, Standing b) { return a > b ? a : b; });
}

struct ExpertScores {
  ExpertScores(const View& view, Index chosen)
      : logits(view.as<float>()),
        tokens(view.rows),
        experts(static_cast<int>(view.columns)),
        top_k(static_cast<int>(chosen)) {}

  __device__ float operator()(Index row, Index expert) const { return 1 / (1 + expf(-logits[row][expert])); }

  Rows<const float> logits;
  Index tokens;
  int experts;
  int top_k;
};

// Writes the groups' merits, and returns the standing of the last one that is kept.
template <class MeritOf>
__device__ Standing rank_groups(const ExpertChoice& choice, int size, const MeritOf& merit_of, float* merits) {
  const int groups = static_cast<int>(choice.groups);
  for (int group = lane(); group < groups; group += kWarpSize) {
    float best = -kInfinity;
    float second = -kInfinity;
    for (int expert = group * size; expert < (group + 1) * size; ++expert) {
      const float merit = merit_of(expert);
      second = fmaxf(second, fminf(best, merit));
      best = standing_of(merit, 0) > standing_of(best, 0) ? merit : best;
    }
    merits[group] = size > 1 ? best + second : best;
  }
  __syncwarp();
  Standing last = kAboveAll;
  for (Index kept = 0; kept < choice.top_groups; ++kept) {
    last = best_below(last, groups, [&](int group) { return merits[group]; });
  }
  return last;
}

// `group_merits` [T, groups] is scratch, or null if all groups are kept.
__global__ void choose_experts(ExpertScores s, const float* bias, ExpertChoice choice, float* group_merits,
                               Rows<Index> chosen, Rows<float> weights) {
  const Index row = warp_number();
  if (row >= s.tokens) return;
  const auto merit_of = [&](int expert) { return s(row, expert) + bias[expert]; };
  const int size = s.experts / static_cast<int>(choice.groups);
  float* groups = group_merits != nullptr ? group_merits + row * choice.groups : nullptr;
  const Standing last_group = groups != nullptr ? rank_groups(choice, size, merit_of, groups) : 0;

  Standing last = kAboveAll;
  float sum = 0;
  for (int j = 0; j < s.top_k; ++j) {
    last = best_below(last, s.experts, [&](int expert) {
      const bool kept = groups == nullptr || standing_of(groups[expert / size], expert / size) >= last_group;
      return kept ? merit_of(expert) : -kInfinity;
    });
    sum += s(row, number_of(last));
    if (lane() == j % kWarpSize) chosen[row][j] = number_of(last);
  }
  const float divisor = choice.normalise ? sum + 1e-20F : 1;
  for (int j = lane(); j < s.top_k; j += kWarpSize) weights[row][j] = s(row, chosen[row][j]) / divisor * choice.scale;
}

__global__ void choose_experts_backward(ExpertScores s, Rows<const Index> chosen, ExpertChoice choice,
                                        Rows<const float> d_weights, Rows<float> d_logits) {
  const Index row = warp_number();
  if (row >= s.tokens) return;
  for (int expert = lane(); expert < s.experts; expert += kWarpSize) d_logits[row][expert] = 0;
  float divisor = 1;
  float mean = 0;
  if (choice.normalise) {
    float sum = 0;
    for (int j = lane(); j < s.top_k; j += kWarpSize) sum += s(row, chosen[row][j]);
    divisor = warp_sum(sum) + 1e-20F;
    for (int j = lane(); j < s.top_k; j += kWarpSize) mean += d_weights[row][j] * (s(row, chosen[row][j]) / divisor);
    mean = warp_sum(mean);
  }
  __syncwarp();
  for (int j = lane(); j < s.top_k; j += kWarpSize) {
    const float score = s(row, chosen[row][j]);
    d_logits[row][chosen[row][j]] = choice.scale * (d_weights[row][j] - mean) / divisor * score * (1 - score);
  }
}

// The softmax of a token's chosen logits, of which the first is the largest. The whole warp makes it.
struct ChosenSoftmax {
  __device__ ChosenSoftmax(const float* token_logits, const Index* token_chosen, int top_k)
      : logits(token_logits), chosen(token_chosen) {
    float sum = 0;
    for (int j = lane(); j < top_k; j += kWarpSize) sum += (*this)(j);
    divisor = warp_sum(sum);
  }

  __device__ float operator()(int j) const { return expf(logits[chosen[j]] - logits[chosen[0]]) / divisor; }

  const float* logits;
  const Index* chosen;
  float divisor = 1;
};

__global__ void choose_by_softmax(ExpertScores s, Rows<Index> chosen, Rows<float> weights) {
  const Index row = warp_number();
  if (row >= s.tokens) return;
  Standing last = kAboveAll;
  for (int j = 0; j < s.top_k; ++j) {
    last = best_below(last, s.experts, [&](int expert) { return s.logits[row][expert]; });
    if (lane() == 0) chosen[row][j] = number_of(last);
  }
  __syncwarp();
  const ChosenSoftmax weight(s.logits[row], chosen[row], s.top_k);
  for (int j = lane(); j < s.top_k; j += kWarpSize) weights[row][j] = weight(j);
}

__global__ void choose_by_softmax_backward(ExpertScores s, Rows<const Index> chosen, Rows<const float> d_weights,
                                           Rows<float> d_logits) {
  const Index row = warp_number();
  if (row >= s.tokens) return;
  for (int expert = lane(); expert < s.experts; expert += kWarpSize) d_logits[row][expert] = 0;
  const ChosenSoftmax weight(s.logits[row], chosen[row], s.top_k);
  float mean = 0;
  for (int j = lane(); j < s.top_k; j += kWarpSize) mean += d_weights[row][j] * weight(j);
  mean = warp_sum(mean);
  __syncwarp();
  for (int j = lane(); j < s.top_k; j += kWarpSize)
    d_logits[row][chosen[row][j]] = weight(j) * (d_weights[row][j] - mean);
}

struct Balance {
  ExpertScores s;
  const Index* starts;
  int sequences;
  unsigned* counts;    // [sequences, E]
  float* by_token;     // [T]: a token's mean count, by its scores
  Index whole_length;  // of the sequence that the rows are a part of, or 0

  __device__ int sequence_of(Index row) const {
    return first_place(0, sequences, [&](int sequence) { return starts[sequence + 1] > row; });
  }
  __device__ unsigned* counts_of(int sequence) const { return counts + Index{sequence} * s.experts; }
  // What turns the sum of by_token into the loss.
  __device__ float unit_of(Index sequence) const {
    const Index length = whole_length > 0 ? whole_length : starts[sequence + 1] - starts[sequence];
    const auto tokens = fmaxf(static_cast<float>(length), 1);
    return static_cast<float>(s.experts) / (static_cast<float>(s.top_k) * tokens * tokens);
  }
};

__global__ void count_best_scores(Balance in) {
  const Index row = warp_number();
  if (row >= in.s.tokens) return;
  unsigned* counts = in.counts_of(in.sequence_of(row));
  Standing last = kAboveAll;
  for (int j = 0; j < in.s.top_k; ++j) {
    last = best_below(last, in.s.experts, [&](int expert) { return in.s(row, expert); });
    if (lane() == 0) atomicAdd(&counts[number_of(last)], 1U);
  }
}

__global__ void balance_tokens(Balance in, float scale, Rows<float> d_logits) {
  const Index row = warp_number();
  if (row >= in.s.tokens) return;
  const int sequence = in.sequence_of(row);
  const unsigned* counts = in.counts_of(sequence);
  float sum = 0;
  float mean = 0;
  for (int expert = lane(); expert < in.s.experts; expert += kWarpSize) {
    const float score = in.s(row, expert);
    sum += score;
    mean += static_cast<float>(counts[expert]) * score;
  }
  sum = warp_sum(sum) + 1e-20F;
  mean = warp_sum(mean) / sum;
  if (lane() == 0) in.by_token[row] = mean;
  const float factor = scale * in.unit_of(sequence);
  for (int expert = lane(); expert < in.s.experts; expert += kWarpSize) {
    const float score = in.s(row, expert);
    d_logits[row][expert] += factor * (static_cast<float>(counts[expert]) - mean) / sum * score * (1 - score);
  }
}

constexpr int kBalanceThreads = 256;

// A block for each sequence.
__global__ void sum_balance_losses(Balance in, Rows<float> losses) {
  const Index sequence = block_number();
  const Index end = in.starts[sequence + 1];
  double sum = 0;
  for (Index row = in.starts[sequence] + thread_in_block(); row < end; row += kBalanceThreads) sum += in.by_token[row];
  sum = block_sum(sum, shared_memory<WarpTotals<double>>());
  if (thread_in_block() == 0) *losses[sequence] = in.unit_of(sequence) * static_cast<float>(sum);
}

}  // namespace

void expert_choice_forward(View logits, View bias, const ExpertChoice& choice, View experts, View weights) {
  if (choice.softmax) {
    return launch(choose_by_softmax, a_warp_each(logits.rows), {logits, experts.columns}, experts.as<Index>(),
                  weights.as<float>());
  }
  const DeviceArray<float> group_merits(choice.top_groups < choice.groups ? logits.rows * choice.groups : 0);
  launch(choose_experts, a_warp_each(logits.rows), {logits, experts.columns}, bias.as<float>().data, choice,
         group_merits.data(), experts.as<Index>(), weights.as<float>());
}

void expert_choice_backward(View logits, View experts, const ExpertChoice& choice, View d_weights, View d_logits) {
  if (choice.softmax) {
    return launch(choose_by_softmax_backward, a_warp_each(logits.rows), {logits, experts.columns}, experts.as<Index>(),
                  d_weights.as<float>(), d_logits.as<float>());
  }
  launch(choose_experts_backward, a_warp_each(logits.rows), {logits, experts.columns}, experts.as<Index>(), choice,
         d_weights.as<float>(), d_logits.as<float>());
}

void expert_balance_loss(View logits, Index top_k, std::span<const Index> starts, float scale, View losses,
                         View d_logits, std::span<const Index> whole_counts) {
  const DeviceArray<Index> first_rows(starts);
  std::vector<unsigned> given(losses.rows * logits.columns);
  std::copy(whole_counts.begin(), whole_counts.end(), given.begin());
  const DeviceArray<unsigned> counts(given);
  const DeviceArray<float> by_token(logits.rows);
  const Balance in{{logits, top_k}, first_rows.data(), static_cast<int>(losses.rows),
                   counts.data(),   by_token.data(),   std::reduce(whole_counts.begin(), whole_counts.end()) / top_k};
  if (whole_counts.empty()) launch(count_best_scores, a_warp_each(logits.rows), in);
  launch(balance_tokens, a_warp_each(logits.rows), in, scale, d_logits.as<float>());
  launch(sum_balance_losses, blocks_sharing<WarpTotals<double>>(losses.rows, kBalanceThreads), in, losses.as<float>());
}

}  // namespace spantrain::kernels::cuda
