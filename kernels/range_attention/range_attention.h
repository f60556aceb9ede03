// The only attention kernel: softmax(q k^T / sqrt(D)) v over a range of keys, for S ranges of each query head. Dense,
// window, span and decode attention differ only in their ranges. No matrix of scores is stored, and a range's result
// does not depend, to the bit, on what other ranges are in the call, unless they are so few that their keys are split:
// over a GPU's blocks, or over the CPU's threads for one row.
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

struct AttentionInputs {
  View q;       // [R, H D]
  View k;       // [T, G D], finite also outside the ranges, as is v; head h reads KV head h / (H / G)
  View v;       // [T, G D]
  View ranges;  // [R, H S 2] int64: key rows [begin, end)
  Index head_dim;
  // The most keys of a head's first range, and of its others. Only a dry run reads them, to estimate scratch.
  Index window_keys = 0;
  Index span_keys = 0;

  Index heads() const { return q.columns / head_dim; }
  Index kv_heads() const { return k.columns / head_dim; }
  Index slots() const { return ranges.columns / (2 * heads()); }
};

// Writes out [R, H S D], unless it is none, and the log-sum-exp of the scaled scores, lse [R, H S]. An empty range
// gives zeros and -infinity.
void range_attention_forward(const AttentionInputs& in, View out, View lse);

struct AttentionGradients {
  View d_q;        // [R, H D], written: the sum over a head's ranges
  View d_q_slots;  // [R, H S D], scratch; it may be d_q itself when S = 1
  View d_k;        // added to
  View d_v;        // added to
};

// Flash attention's backward pass for each range, where all ranges of a head share d_out [R, H D]. With
// p = exp(score - lse): d_v += p d_out, and a score's gradient is p (d_out . v - row_term). lse and row_term are
// [R, H S] and come from span_combine_backward, which folds each range's weight into them.
void range_attention_backward(const AttentionInputs& in, View d_out, View lse, View row_term,
                              const AttentionGradients& gradients);

SPANTRAIN_ON_EACH_DEVICE(range_attention_forward)
SPANTRAIN_ON_EACH_DEVICE(range_attention_backward)

}  // namespace spantrain::kernels
