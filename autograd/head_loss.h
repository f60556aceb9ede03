// The language-model head and its cross-entropy, a chunk of rows at a time: the full matrix of logits is never stored.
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

// Maps a chunk of hidden states [n, C] to its fp32 logits.
using Head = std::function<Variable(Tape&, const Variable&)>;

// The results of score_head(), which the device may still be computing.
struct HeadScores {
  Tensor by_row;  // [n, 2], as cross_entropy writes them
  std::vector<float> logits;

  // Waits for the device, and sums over the rows.
  HeadLoss total() &&;
};

// The loss is where a backward pass begins, so this adds the gradients of scale * loss at once, while each chunk's
// logits are at hand. It adds none if `hidden` has no gradient. Only keep_logits makes it wait for the device.
HeadScores score_head(const Variable& hidden, const Head& head, Index vocabulary, std::span<const Index> targets,
                      double scale, bool keep_logits);

// score_head() and then total(), for a caller with nothing to queue between them.
inline HeadLoss head_loss(const Variable& hidden, const Head& head, Index vocabulary, std::span<const Index> targets,
                          double scale, bool keep_logits) {
  return score_head(hidden, head, vocabulary, targets, scale, keep_logits).total();
}

}  // namespace spantrain::ops
