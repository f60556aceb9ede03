// The router of a mixture of E experts: from logits [T, E] to k experts a token, and their weights.
#pragma once

#include <span>

#include "kernels/dispatch.h"

namespace spantrain::kernels {

struct ExpertChoice {
  Index groups = 1;  // of adjacent experts
  Index top_groups = 1;
  bool normalise = true;
  float scale = 1;
  bool softmax = false;
};

// With s = sigmoid(logits) and bias [1, E]: a group scores the sum of its two best s + bias, and of the best
// top_groups groups the k experts with the best s + bias are chosen, best first, a tie going to the lowest number.
// Writes experts [T, k] int64 and weights [T, k] = scale s, over (the chosen experts' sum of s + 1e-20) if normalise.
//
// With `softmax`, the k best logits are chosen, and the weights are their softmax. The bias is none, and the other
// settings do not count.
void expert_choice_forward(View logits, View bias, const ExpertChoice& choice, View experts, View weights);

// Writes d_logits. Neither the choice nor the bias has a gradient.
void expert_choice_backward(View logits, View experts, const ExpertChoice& choice, View d_weights, View d_logits);

// For each sequence of n tokens, losses [sequences, 1] = E sum_e f[e] P[e], where P[e] is the mean of s[e] / sum s, and
// f[e] the share of the k n best s, without any bias, that are expert e's. An empty sequence gives 0. Adds the
// gradient of scale * (sum of losses) to d_logits. `starts` is the first row of each sequence, then T.
//
// With `whole_counts`, the rows are a part of one sequence, and get their part of its loss. It holds how many of that
// sequence's k n best s are each expert's.
void expert_balance_loss(View logits, Index top_k, std::span<const Index> starts, float scale, View losses,
                         View d_logits, std::span<const Index> whole_counts = {});

SPANTRAIN_ON_EACH_DEVICE(expert_choice_forward)
SPANTRAIN_ON_EACH_DEVICE(expert_choice_backward)
SPANTRAIN_ON_EACH_DEVICE(expert_balance_loss)

}  // namespace spantrain::kernels
