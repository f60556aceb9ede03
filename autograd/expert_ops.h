// The differentiable ops of a mixture of experts.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "autograd/tape.h"
#include "kernels/expert_choice/expert_choice.h"

namespace spantrain::ops {

// Each token's choices, sorted by expert, so that an expert's tokens make one matrix.
struct ExpertRouting {
  std::vector<Index> loads;  // the number of tokens that chose each expert
  Tensor tokens;             // [T k, 1]: the rows of the first expert's tokens, then the second's, and so on
  Tensor places;             // [T, k]: where each choice is in `tokens`
  Variable weights;          // [T, k]
};

// logits [T, E] and bias [1, E], both fp32; a softmax takes no bias. This waits for the device, because the host needs
// the loads to size the experts' matrix products.
ExpertRouting route_to_experts(Tape& tape, const Variable& logits, const Tensor& bias, Index top_k,
                               const kernels::ExpertChoice& choice);

// Some rows of a matrix, and the weight that multiplies them.
struct WeightedRows {
  Range rows;
  Variable weight;
};

// ops::linear with a weight for each group, of which there is at least one. The groups' rows are in ascending order;
// rows in no group give zeros.
Variable grouped_linear(Tape& tape, const Variable& x, std::vector<WeightedRows> groups,
                        std::optional<DType> dtype = {});

// ops::add_linear with a weight for each group.
void add_grouped_linear(Tape& tape, const Variable& x, std::vector<WeightedRows> groups, const Variable& y);

// `outputs` has a row for each of routing.tokens.
Variable mix_experts(Tape& tape, const Variable& outputs, const ExpertRouting& routing);

// Records the load-balancing loss of each sequence. The backward pass adds `scale` times its gradient and, when it
// ends, adds the losses to `total`. `whole_counts` are as the kernel's; they need not be complete before the backward
// pass.
void balance_loss(Tape& tape, const Variable& logits, Index top_k, std::vector<Index> starts, double scale,
                  double& total, std::span<const Index> whole_counts = {});

}  // namespace spantrain::ops
