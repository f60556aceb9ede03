// A decoded token has about one tile of ranges for each KV head, which would leave the other threads idle. So its
// ranges are cut into pieces, whose results are merged by their log-sum-exps.
#pragma once

#include "kernels/range_attention/range_attention.h"

namespace spantrain::kernels {

// Runs the forward pass with the kernel `attend`, which must be able to write fp32. Only a single query row is cut, and
// the pieces depend on its ranges alone, never on the number of threads.
void attend_with_split_keys(decltype(range_attention_forward)* attend, const AttentionInputs& in, View out, View lse);

}  // namespace spantrain::kernels
