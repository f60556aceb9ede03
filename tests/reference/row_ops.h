// References for the kernels that treat each row by itself.
#pragma once

#include "kernels/adamw/adamw.h"
#include "tests/reference/matrix.h"

namespace spantrain::reference {

inline Matrix add(const Matrix& a, const Matrix& b) {
  return tabulate(a.rows, a.columns, [&](Index i, Index j) { return a(i, j) + b(i, j); });
}

template <class T>
Grid<T> embedding(const Grid<T>& table, const IndexMatrix& ids) {
  return tabulate<T>(ids.rows, table.columns, [&](Index i, Index j) { return table(ids(i, 0), j); });
}

inline Matrix linear(const Matrix& x, const Matrix& weight) {
  return tabulate(x.rows, weight.rows, [&](Index i, Index j) { return dot(x.row(i), weight.row(j)); });
}

inline Matrix squared_relu(const Matrix& x) {
  return tabulate(x.rows, x.columns, [&](Index i, Index j) { return x(i, j).value > 0 ? x(i, j) * x(i, j) : 0; });
}

inline Matrix add_bias(const Matrix& x, const Matrix& bias) {
  return tabulate(x.rows, x.columns, [&](Index i, Index j) { return x(i, j) + bias(0, j); });
}

inline Matrix swiglu(const Matrix& gate, const Matrix& up) {
  return tabulate(gate.rows, gate.columns, [&](Index i, Index j) { return silu(gate(i, j)) * up(i, j); });
}

inline Matrix rotary(const Matrix& x, const IndexMatrix& positions, Index head_dim, std::span<const double> frequencies,
                     double factor) {
  const Index pairs = std::ssize(frequencies);
  return tabulate(x.rows, x.columns, [&](Index i, Index j) {
    const Index within = j % head_dim;
    if (within >= 2 * pairs) return x(i, j);
    const Index position = positions(i, positions.columns > 1 ? j / head_dim : 0);
    const double angle = static_cast<double>(position) * frequencies[within % pairs];
    const Real partner = within < pairs ? -x(i, j + pairs) : x(i, j - pairs);
    return factor * (x(i, j) * std::cos(angle) + partner * std::sin(angle));
  });
}

// Each of `groups` equal slices of a row has a norm of its own.
inline Matrix rms_norm(const Matrix& x, const Matrix& weight, double epsilon, Index groups = 1) {
  const Index width = x.columns / groups;
  const Matrix rms = tabulate(x.rows, groups, [&](Index i, Index group) {
    return sqrt(dot(x.part(i, group, width), x.part(i, group, width)) / static_cast<double>(width) + epsilon);
  });
  return tabulate(x.rows, x.columns, [&](Index i, Index j) { return weight(0, j) * x(i, j) / rms(i, j / width); });
}

inline Matrix gated_norm(const Matrix& x, const Matrix& z, const Matrix& weight, double epsilon, Index groups) {
  const Matrix gated = tabulate(x.rows, x.columns, [&](Index i, Index j) { return x(i, j) * silu(z(i, j)); });
  return rms_norm(gated, weight, epsilon, groups);
}

// [n, 2]: a row's loss, and whether no logit beats the target's.
inline Matrix cross_entropy(const Matrix& logits, const IndexMatrix& targets) {
  Matrix scores(logits.rows, 2);
  for (Index i = 0; i < logits.rows; ++i) {
    const Real& target = logits(i, targets(i, 0));
    const auto beats_target = [&](const Real& logit) { return logit.value > target.value; };
    scores(i, 0) = log_sum_exp(logits.row(i)) - target;
    scores(i, 1) = std::ranges::any_of(logits.row(i), beats_target) ? 0 : 1;
  }
  return scores;
}

struct AdamWState {
  Matrix weights;
  Matrix first_moment;
  Matrix second_moment;
};

inline AdamWState adamw(const kernels::AdamWStep& step, const Matrix& gradients, AdamWState state) {
  for (Index i = 0; i < gradients.columns; ++i) {
    const double g = step.gradient_scale * gradients(0, i).value;
    const double m = step.beta1 * state.first_moment(0, i).value + (1 - step.beta1) * g;
    const double v = step.beta2 * state.second_moment(0, i).value + (1 - step.beta2) * g * g;
    const double unbiased_m = m / (1 - std::pow(step.beta1, step.step));
    const double unbiased_v = v / (1 - std::pow(step.beta2, step.step));
    state.weights(0, i) = state.weights(0, i).value * (1 - step.lr * step.weight_decay) -
                          step.lr * unbiased_m / (std::sqrt(unbiased_v) + step.eps);
    state.first_moment(0, i) = m;
    state.second_moment(0, i) = v;
  }
  return state;
}

}  // namespace spantrain::reference
