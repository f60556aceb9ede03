// Superlinear attention over one sequence and one KV head, as a forward and a backward function. They use no tape: the
// caller owns every tensor that passes from one to the other, so another library's autograd can keep or recompute them.
#pragma once

#include "autograd/attention_ops.h"

namespace spantrain::inline python {

// There are R rows of H query heads, and T keys, all of size D. The inputs, or their gradients.
struct AttentionTensors {
  View q;         // [R, H D]
  View search_q;  // [R, H D]
  View k;         // [T, D]
  View v;         // [T, D]
};

// What the forward pass writes for the backward pass, which only reads it. A head has n spans, and n may be 0.
struct SavedTensors {
  View anchors;  // [R, H n] int64
  View scores;   // [R, H n] fp32
  View parts;    // [R, H (1 + n) D]
  View lse;      // [R, H (1 + n)] fp32
};

// Writes `saved`, and out [R, H D]. There are `length` positions. If R is a multiple of that, H is 1 and the rows of
// one head follow those of another.
void attention_forward(const ops::QueryLayout& layout, const AttentionTensors& in, const SavedTensors& saved, View out,
                       Index length);

// Writes `gradients`.
void attention_backward(const ops::QueryLayout& layout, const AttentionTensors& in, const SavedTensors& saved,
                        View d_out, const AttentionTensors& gradients);

}  // namespace spantrain::inline python
