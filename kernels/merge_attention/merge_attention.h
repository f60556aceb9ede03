// Joins the results of attention over two ranges that share no key into the result of one softmax over both:
//   lse = logaddexp(lse, other_lse)
//   out = exp(old lse - lse) out + exp(other_lse - lse) other_out
// It needs no backward pass of its own: both ranges take the joint lse and row term to range_attention_backward.
#pragma once

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// A row for each query head: out and other_out [n, D], which may both be none; lse and other_lse [n, 1]. A row whose
// other range is empty stays as it is, to the bit.
void merge_attention(View other_out, View other_lse, View out, View lse);

SPANTRAIN_ON_EACH_DEVICE(merge_attention)

}  // namespace spantrain::kernels
