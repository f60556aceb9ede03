// The Mamba-2 scan. For head h of H, in group g = h / (H / G), with a state S [N, P] that starts at zero:
//   step[t] = clamp(softplus(dt[t] + dt_bias), step_min, step_max)
//   S[t]    = exp(-step[t] exp(a_log)) S[t - 1] + step[t] b[t] x[t]^T
//   y[t]    = S[t]^T c[t] + d x[t]
// It is computed in chunks: matrix products inside a chunk, and a recurrence from one chunk's state to the next.
#pragma once

#include <span>

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// The scan's differentiable inputs, or their gradients.
struct ScanOperands {
  View x;        // [T, H P]
  View b;        // [T, G N]
  View c;        // [T, G N]
  View dt;       // [T, H]
  View dt_bias;  // [1, H]
  View a_log;    // [1, H]
  View d;        // [1, H]
};

struct ScanSettings {
  Index groups;
  float step_min;
  float step_max;
  std::span<const Index> starts;  // the first row of each sequence, then T
};

// The number of tokens in a chunk. Wider states cost more to store, so they get longer chunks.
constexpr Index scan_chunk_length(Index state_size) { return state_size <= 32 ? 32 : 64; }

inline Index scan_chunk_count(std::span<const Index> starts, Index state_size) {
  Index chunks = 0;
  for (size_t i = 1; i < starts.size(); ++i)
    chunks += ceil_div(starts[i] - starts[i - 1], scan_chunk_length(state_size));
  return chunks;
}

// Writes `states` [chunks, H N P], the state that enters each chunk, and y [T, H P] unless it is none. `carried` is
// none, or for a single sequence [1, H N P]: the state before the first token, replaced by that after the last.
void ssd_scan_forward(const ScanOperands& in, const ScanSettings& settings, View carried, View states, View y);

// `d_states` is scratch, shaped like `states`. Writes the gradients of x, b, c and dt, and adds to those of dt_bias,
// a_log and d, unless all are none. `d_carried` is none, or for a single sequence the gradient of the state after the
// last token, replaced by that of the state before the first.
void ssd_scan_backward(const ScanOperands& in, const ScanSettings& settings, View states, View d_y, View d_states,
                       const ScanOperands& gradients, View d_carried = {});

SPANTRAIN_ON_EACH_DEVICE(ssd_scan_forward)
SPANTRAIN_ON_EACH_DEVICE(ssd_scan_backward)

}  // namespace spantrain::kernels
