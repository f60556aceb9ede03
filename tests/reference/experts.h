// References for the kernels of a mixture of experts.
#pragma once

#include <numeric>

#include "kernels/expert_choice/expert_choice.h"
#include "tests/reference/matrix.h"

namespace spantrain::reference {

inline Matrix sigmoid(const Matrix& x) {
  return tabulate(x.rows, x.columns, [&](Index i, Index j) { return 1 / (1 + exp(-x(i, j))); });
}

// The places of the `count` largest values, best first; of equal ones, the first.
inline std::vector<Index> best_of(std::span<const float> values, Index count) {
  std::vector<Index> order(values.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, [&](Index a, Index b) { return values[a] > values[b]; });
  order.resize(count);
  return order;
}

// Merits are compared in fp32, as the model defines them: beside a large bias, near scores tie.
inline std::vector<Index> chosen_experts(std::vector<float> merits, Index top_k, const kernels::ExpertChoice& choice) {
  const Index size = std::ssize(merits) / choice.groups;
  std::vector<float> group_merits(choice.groups);
  for (Index group = 0; group < choice.groups; ++group) {
    const auto members = std::span(merits).subspan(group * size, size);
    for (const Index member : best_of(members, std::min<Index>(size, 2))) group_merits[group] += members[member];
  }
  const std::vector<Index> kept = best_of(group_merits, choice.top_groups);
  for (Index expert = 0; expert < std::ssize(merits); ++expert) {
    if (std::ranges::count(kept, expert / size) == 0) merits[expert] = -INFINITY;
  }
  return best_of(merits, top_k);
}

// [T, k], from the scores [T, E].
inline IndexMatrix chosen_experts(const Matrix& scores, const Matrix& bias, Index top_k,
                                  const kernels::ExpertChoice& choice) {
  const auto merits = tabulate<float>(scores.rows, scores.columns, [&](Index i, Index expert) {
    return static_cast<float>(scores(i, expert).value) + static_cast<float>(bias(0, expert).value);
  });
  IndexMatrix experts(scores.rows, top_k);
  for (Index i = 0; i < scores.rows; ++i)
    std::ranges::copy(chosen_experts({merits.row(i).begin(), merits.row(i).end()}, top_k, choice), &experts(i, 0));
  return experts;
}

inline Matrix expert_weights(const Matrix& scores, const IndexMatrix& experts, const kernels::ExpertChoice& choice) {
  return tabulate(experts.rows, experts.columns, [&](Index i, Index j) {
    Real sum = 1e-20;
    for (const Index expert : experts.row(i)) sum = sum + scores(i, expert);
    return choice.scale * scores(i, experts(i, j)) / (choice.normalise ? sum : 1);
  });
}

inline Matrix softmax_weights(const Matrix& logits, const IndexMatrix& experts) {
  Matrix weights(experts.rows, experts.columns);
  for (Index i = 0; i < experts.rows; ++i) {
    std::vector<Real> chosen;
    for (const Index expert : experts.row(i)) chosen.push_back(logits(i, expert));
    std::ranges::copy(softmax(chosen), &weights(i, 0));
  }
  return weights;
}

// [sequences, 1]
inline Matrix expert_balance_loss(const Matrix& scores, Index top_k, std::span<const Index> starts) {
  const Index count = scores.columns;
  const IndexMatrix experts = chosen_experts(scores, Matrix(1, count), top_k, {});
  const Matrix ones(1, count, 1);
  return tabulate(std::ssize(starts) - 1, 1, [&](Index sequence, Index) {
    const auto tokens = static_cast<double>(starts[sequence + 1] - starts[sequence]);
    std::vector<Real> chosen_share(count);
    std::vector<Real> mean_score(count);
    for (Index i = starts[sequence]; i < starts[sequence + 1]; ++i) {
      const Real total = dot(scores.row(i), ones.cells);
      for (Index e = 0; e < count; ++e) mean_score[e] = mean_score[e] + scores(i, e) / total / tokens;
      for (const Index e : experts.row(i)) chosen_share[e].value += 1 / (static_cast<double>(top_k) * tokens);
    }
    return static_cast<double>(count) * dot(chosen_share, mean_score);
  });
}

inline Matrix expert_mix(const Matrix& outputs, const IndexMatrix& places, const Matrix& weights) {
  return tabulate(places.rows, outputs.columns, [&](Index i, Index column) {
    Real sum;
    for (Index j = 0; j < places.columns; ++j) sum = sum + weights(i, j) * outputs(places(i, j), column);
    return sum;
  });
}

}  // namespace spantrain::reference
