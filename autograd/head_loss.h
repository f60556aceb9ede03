// The language-model head and its cross-entropy, a chunk of rows at a time: all logits never exist at once.
#pragma once

#include <span>
#include <vector>

#include "autograd/tape.h"

namespace spantrain::ops {

struct HeadLoss {
  double loss = 0;  // summed over rows
  Index correct = 0;
  std::vector<float> logits;
};

// hidden [n, C]; weight [V, C]. The loss is where a backward pass begins, so this adds the gradients of
// scale * loss at once, while each chunk's logits are at hand.
HeadLoss head_loss(const Variable& hidden, const Variable& weight, std::span<const Index> targets, double scale,
                   bool keep_logits);

}  // namespace spantrain::ops
