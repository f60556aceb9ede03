// The differentiable ops of a mixture of experts.
#pragma once

#include <span>
#include <vector>

#include "autograd/tape.h"
#include "kernels/expert_choice/expert_choice.h"

namespace spantrain::ops {

// Each token's choices, sorted by expert, so that an expert's tokens make one matrix.
struct ExpertRouting {
  std::vector<Index> loads;   // for each expert, its tokens
  std::vector<Index> tokens;  // the rows of the first expert's tokens, then the second's, and so on
  Tensor places;              // [T, k]: where each choice is in `tokens`
  Variable weights;           // [T, k]
};

// logits [T, E] and bias [1, E], both fp32. It waits for the choice, since that sets the sizes of the products.
ExpertRouting route_to_experts(Tape& tape, const Variable& logits, const Tensor& bias, Index top_k,
                               const kernels::ExpertChoice& choice);

// `outputs` has a row for each of routing.tokens.
Variable mix_experts(Tape& tape, const Variable& outputs, const ExpertRouting& routing);

// When the backward pass gets here, adds the sequences' balance losses to `total`, and `scale` times their gradient.
void balance_loss(Tape& tape, const Variable& logits, Index top_k, std::vector<Index> starts, double scale,
                  double& total);

}  // namespace spantrain::ops
