// References for Mamba-2's convolution and scan, one token at a time.
#pragma once

#include "kernels/ssd_scan/ssd_scan.h"
#include "tests/reference/matrix.h"

namespace spantrain::reference {

// x [T, C];  weight [C, K];  bias [1, C], or empty.
inline Matrix causal_conv(const Matrix& x, const Matrix& weight, const Matrix& bias, std::span<const Index> starts) {
  return tabulate(x.rows, x.columns, [&](Index t, Index channel) {
    Real sum = bias.cells.empty() ? 0 : bias(0, channel);
    for (Index tap = 0; tap < weight.columns; ++tap) {
      const Index source = t - (weight.columns - 1) + tap;
      if (source >= first_row(starts, t)) sum = sum + weight(channel, tap) * x(source, channel);
    }
    return silu(sum);
  });
}

// Shaped like kernels::ScanOperands.
struct ScanInputs {
  Matrix x, b, c, dt, dt_bias, a_log, d;
};

struct ScanResult {
  Matrix y;       // [T, H P]
  Matrix states;  // [chunks, H N P]: the state that enters each of the kernel's chunks
  Matrix last;    // [1, H N P]: the state after the last token
};

// Moves one head's state [N, P] past token t, and writes that token's output.
inline void scan_token(const ScanInputs& in, const kernels::ScanSettings& settings, Index t, Index head,
                       std::span<Real> state, Matrix& y) {
  const Index heads = in.dt.columns;
  const Index head_dim = in.x.columns / heads;
  const Index state_size = in.b.columns / settings.groups;
  const Index group = head / (heads / settings.groups);
  const auto b = in.b.part(t, group, state_size);
  const auto c = in.c.part(t, group, state_size);
  const Real step = clamp(softplus(in.dt(t, head) + in.dt_bias(0, head)), settings.step_min, settings.step_max);
  const Real decay = exp(-step * exp(in.a_log(0, head)));
  std::vector<Real> column(state_size);
  for (Index p = 0; p < head_dim; ++p) {
    const Real& x = in.x(t, head * head_dim + p);
    const Real stepped_x = step * x;
    for (Index n = 0; n < state_size; ++n) {
      Real& cell = state[n * head_dim + p];
      cell = decay * cell + b[n] * stepped_x;
      column[n] = cell;
    }
    y(t, head * head_dim + p) = dot(column, c) + in.d(0, head) * x;
  }
}

inline ScanResult ssd_scan(const ScanInputs& in, const kernels::ScanSettings& settings) {
  const Index heads = in.dt.columns;
  const Index state_size = in.b.columns / settings.groups;
  const Index state_columns = in.x.columns * state_size;
  ScanResult result{Matrix(in.x.rows, in.x.columns), Matrix(0, state_columns), Matrix(1, state_columns)};
  Matrix& state = result.last;
  for (Index t = 0; t < in.x.rows; ++t) {
    const Index position = t - first_row(settings.starts, t);
    if (position == 0) state = Matrix(1, state_columns);
    if (position % kernels::scan_chunk_length(state_size) == 0) {
      result.states.cells.insert(result.states.cells.end(), state.cells.begin(), state.cells.end());
      ++result.states.rows;
    }
    for (Index head = 0; head < heads; ++head) {
      scan_token(in, settings, t, head, state.part(0, head, state_columns / heads), result.y);
    }
  }
  return result;
}

}  // namespace spantrain::reference
