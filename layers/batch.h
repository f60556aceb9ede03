// What goes into a training pass, and what comes out.
#pragma once

#include <span>
#include <vector>

#include "layers/mixer.h"

namespace spantrain::inline layers {

// Sequences laid end to end, without padding. A row is an index into `tokens`.
struct Batch {
  std::vector<Index> tokens;
  std::vector<Index> starts;     // the first row of each sequence, then tokens.size()
  std::vector<Index> loss_rows;  // ascending, without repeats
  std::vector<Index> targets;    // the token that each loss row should predict
  std::vector<Range> needles;    // none, or for each loss row the rows that it copies from (empty if unknown)
};

// How sequences are divided among passes and ranks. See docs/long-sequences.md.
struct SequenceSplit {
  Index chunk = 0;           // the most tokens that a rank has in one pass; 0 for the whole batch
  int context_parallel = 1;  // consecutive ranks that are given the same batch, and divide it. More need a chunk
  bool offload = false;      // a GPU keeps the state of a chunked sequence in host memory
};

struct StepOptions {
  double loss_scale = 1;  // gradients are those of loss_scale * (sum of losses): 1 / the step's supervised tokens
  bool skip_unread_rows = true;
  bool recompute = false;
  RouterLoss router_loss = RouterLoss::none;
  double router_scale = 1;   // the same for the router loss: its weight / the step's tokens that have such a loss
  bool router_only = false;  // no cross-entropy: only the search learns, from the router loss
  double balance_scale = 0;  // the experts' balance loss: its weight / the step's sequences
  bool keep_logits = false;
  bool accumulating = false;  // more micro-batches follow, so the ranks need not sum their gradients yet
  SequenceSplit split{};
};

// Sums over a batch's loss rows, so that the results of micro-batches add up.
struct StepResult {
  double loss = 0;      // cross-entropy
  Index correct = 0;    // rows whose likeliest token is the target
  RouterStats routing;  // of Superlinear layers
  ExpertStats experts;
  std::vector<float> logits;  // [loss rows, vocabulary], with keep_logits

  // Adds all but the logits.
  StepResult& operator+=(const StepResult& other);
};

// Some of a batch's rows, as a batch of their own.
struct BatchPart {
  // Whole sequences of `whole`, given by their rows.
  static BatchPart of_sequences(const Batch& whole, std::span<const Range> sequences);
  // Some rows of a single sequence, end to end. The needles stay positions in that sequence.
  static BatchPart of_segments(const Batch& sequence, std::span<const Range> segments);

  // Adds this part's result to that of the whole batch. If there are logits, `sum` must have room for all.
  void add_result(const StepResult& result, StepResult& sum) const;

  Batch batch;
  std::vector<Range> losses;  // which of the whole's loss rows it has
};

// Which of the loss rows lie among `rows`.
Range losses_among(const Batch& batch, Range rows);

}  // namespace spantrain::inline layers
