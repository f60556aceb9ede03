#include "kernels/expert_choice/expert_choice.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/expert_choice/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

HWY_INLINE void sigmoids(const float* logits, Index count, float* out) {
  for_each_vector(count, [&](Index i, auto lanes) HWY_ATTR { lanes.store(sigmoid(lanes.load(logits + i)), out + i); });
}

// Finds the largest value and strikes it out. Even among NaNs it gives a place that is in range.
HWY_INLINE Index take_best(float* values, Index count) {
  Index best = 0;
  for (Index i = 1; i < count; ++i) best = values[i] > values[best] ? i : best;
  values[best] = -kInfinity;
  return best;
}

// Strikes out the experts of all but the best groups. `spare` has room for as many values as `merit`.
void keep_best_groups(float* merit, Index experts, const ExpertChoice& choice, float* spare) {
  const Index size = experts / choice.groups;
  for (Index group = 0; group < choice.groups; ++group) {
    float two_best[2] = {0, 0};
    std::partial_sort_copy(merit + group * size, merit + (group + 1) * size, two_best, two_best + 2, std::greater());
    spare[group] = two_best[0] + two_best[1];
  }
  for (Index kept = 0; kept < choice.top_groups; ++kept) take_best(spare, choice.groups);
  for (Index group = 0; group < choice.groups; ++group) {
    if (spare[group] != -kInfinity) std::fill_n(merit + group * size, size, -kInfinity);
  }
}

// Calls body(row, sigmoids of its logits, two spare rows of that width).
template <class Body>
void for_each_token(const View& logits, Range rows, const Body& body) {
  const auto in = logits.as<float>();
  const WorkerTiles tiles(3, logits.columns);
  const Partition parts = partition_rows(rows.size(), 8 * logits.columns);
  parallel_for(parts.size(), [&](Index part, int worker) HWY_ATTR {
    for (Index row = rows.begin + parts[part].begin; row < rows.begin + parts[part].end; ++row) {
      sigmoids(in[row], logits.columns, tiles[worker][0]);
      body(row, tiles[worker][0], tiles[worker].from(1));
    }
  });
}

float divisor(const float* s, const Index* chosen, Index top_k, const ExpertChoice& choice) {
  float sum = 0;
  for (Index j = 0; j < top_k; ++j) sum += s[chosen[j]];
  return choice.normalise ? sum + 1e-20F : 1;
}

// The first of the chosen logits is the largest.
void softmax_of_chosen(const float* logits, const Index* chosen, Index top_k, float* weights) {
  float sum = 0;
  for (Index j = 0; j < top_k; ++j) sum += weights[j] = std::exp(logits[chosen[j]] - logits[chosen[0]]);
  for (Index j = 0; j < top_k; ++j) weights[j] /= sum;
}

void choose_by_softmax(const View& logits, const View& experts, const View& weights) {
  const auto in = logits.as<float>();
  const auto chosen = experts.as<Index>();
  const auto out = weights.as<float>();
  for_each_token(logits, {0, logits.rows}, [&](Index row, const float*, Rows<float> spare) HWY_ATTR {
    std::copy_n(in[row], logits.columns, spare[0]);
    for (Index j = 0; j < experts.columns; ++j) chosen[row][j] = take_best(spare[0], logits.columns);
    softmax_of_chosen(in[row], chosen[row], experts.columns, out[row]);
  });
}

void choose_by_softmax_backward(const View& logits, const View& experts, const View& d_weights, const View& d_logits) {
  const auto in = logits.as<float>();
  const auto chosen = experts.as<Index>();
  const auto d_w = d_weights.as<float>();
  const auto d_in = d_logits.as<float>();
  for_each_token(logits, {0, logits.rows}, [&](Index row, const float*, Rows<float> spare) HWY_ATTR {
    float* weights = spare[0];
    softmax_of_chosen(in[row], chosen[row], experts.columns, weights);
    const float mean = dot(weights, d_w[row], experts.columns);
    std::fill_n(d_in[row], logits.columns, 0.0F);
    for (Index j = 0; j < experts.columns; ++j) d_in[row][chosen[row][j]] = weights[j] * (d_w[row][j] - mean);
  });
}

}  // namespace

void choose(View logits, View bias, const ExpertChoice& choice, View experts, View weights) {
  if (choice.softmax) return choose_by_softmax(logits, experts, weights);
  const float* offsets = bias.as<float>().data;
  const auto chosen = experts.as<Index>();
  const auto out = weights.as<float>();
  for_each_token(logits, {0, logits.rows}, [&](Index row, const float* s, Rows<float> spare) HWY_ATTR {
    float* merit = spare[0];
    std::copy_n(s, logits.columns, merit);
    add_scaled(1, offsets, merit, logits.columns);
    if (choice.top_groups < choice.groups) keep_best_groups(merit, logits.columns, choice, spare[1]);
    for (Index j = 0; j < experts.columns; ++j) chosen[row][j] = take_best(merit, logits.columns);
    const float sum = divisor(s, chosen[row], experts.columns, choice);
    for (Index j = 0; j < experts.columns; ++j) out[row][j] = s[chosen[row][j]] / sum * choice.scale;
  });
}

void choose_backward(View logits, View experts, const ExpertChoice& choice, View d_weights, View d_logits) {
  if (choice.softmax) return choose_by_softmax_backward(logits, experts, d_weights, d_logits);
  const auto chosen = experts.as<Index>();
  const auto d_w = d_weights.as<float>();
  const auto d_in = d_logits.as<float>();
  for_each_token(logits, {0, logits.rows}, [&](Index row, const float* s, Rows<float>) {
    const float sum = divisor(s, chosen[row], experts.columns, choice);
    float mean = 0;
    for (Index j = 0; j < experts.columns && choice.normalise; ++j) mean += d_w[row][j] * s[chosen[row][j]] / sum;
    std::fill_n(d_in[row], logits.columns, 0.0F);
    for (Index j = 0; j < experts.columns; ++j) {
      const Index e = chosen[row][j];
      d_in[row][e] = choice.scale * (d_w[row][j] - mean) / sum * s[e] * (1 - s[e]);
    }
  });
}

void balance(View logits, Index top_k, std::span<const Index> starts, float scale, View losses, View d_logits,
             std::span<const Index> whole_counts) {
  const Index experts = logits.columns;
  const auto d_in = d_logits.as<float>();
  const Scratch<Index> best(1, logits.rows * top_k);
  const Scratch<> by_token(1, logits.rows);
  const Scratch<> shares(1, experts);
  for_each_token(logits, {0, logits.rows}, [&](Index row, float* s, Rows<float>) {
    for (Index j = 0; j < top_k; ++j) best[0][row * top_k + j] = take_best(s, experts);
  });
  for (Index sequence = 0; sequence < losses.rows; ++sequence) {
    const Range rows{starts[sequence], starts[sequence + 1]};
    const Index length =
        whole_counts.empty() ? rows.size() : std::reduce(whole_counts.begin(), whole_counts.end()) / top_k;
    const auto tokens = static_cast<float>(std::max<Index>(length, 1));
    float* counts = shares.cleared(0);
    for (Index i = rows.begin * top_k; i < rows.end * top_k; ++i) counts[best[0][i]] += 1;
    std::copy(whole_counts.begin(), whole_counts.end(), counts);
    const float unit = static_cast<float>(experts) / (static_cast<float>(top_k) * tokens * tokens);
    for_each_token(logits, rows, [&](Index row, const float* s, Rows<float>) HWY_ATTR {
      const float sum = std::accumulate(s, s + experts, 1e-20F);
      const float mean = by_token[0][row] = dot(counts, s, experts) / sum;
      for (Index e = 0; e < experts; ++e) d_in[row][e] += scale * unit * (counts[e] - mean) / sum * s[e] * (1 - s[e]);
    });
    *losses.as<float>()[sequence] =
        unit * static_cast<float>(std::accumulate(by_token[0] + rows.begin, by_token[0] + rows.end, 0.0));
  }
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(choose);
HWY_EXPORT(choose_backward);
HWY_EXPORT(balance);

void expert_choice_forward(View logits, View bias, const ExpertChoice& choice, View experts, View weights) {
  SPANTRAIN_VECTORISED(logits.device, choose, logits, bias, choice, experts, weights);
}

void expert_choice_backward(View logits, View experts, const ExpertChoice& choice, View d_weights, View d_logits) {
  SPANTRAIN_VECTORISED(logits.device, choose_backward, logits, experts, choice, d_weights, d_logits);
}

void expert_balance_loss(View logits, Index top_k, std::span<const Index> starts, float scale, View losses,
                         View d_logits, std::span<const Index> whole_counts) {
  SPANTRAIN_VECTORISED(logits.device, balance, logits, top_k, starts, scale, losses, d_logits, whole_counts);
}

}  // namespace spantrain::kernels::cpu
#endif
