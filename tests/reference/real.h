// A double that remembers how it was computed, so that a forward formula also gives its gradients.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <span>
#include <vector>

namespace spantrain::reference {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// The edges of a computation, in the order in which they were made.
struct Graph {
  struct Edge {
    std::uint32_t result;
    std::uint32_t operand;
    double slope;
  };

  std::uint32_t nodes = 0;
  std::vector<Edge> edges;
};

struct Real {
  double value = 0;
  Graph* graph = nullptr;  // none for a constant
  std::uint32_t node = 0;

  Real(double constant = 0) : value(constant) {}

  // Records d(this) / d(operand). All of a number's operands are recorded before it is used.
  Real& depends_on(const Real& operand, double slope) {
    if (operand.graph == nullptr) return *this;
    if (graph == nullptr) join(*operand.graph);
    graph->edges.push_back({node, operand.node, slope});
    return *this;
  }

  void join(Graph& into) {
    graph = &into;
    node = into.nodes++;
  }
};

inline Real operator+(const Real& a, const Real& b) {
  return Real(a.value + b.value).depends_on(a, 1).depends_on(b, 1);
}
inline Real operator-(const Real& a, const Real& b) {
  return Real(a.value - b.value).depends_on(a, 1).depends_on(b, -1);
}
inline Real operator-(const Real& a) { return 0 - a; }
inline Real operator*(const Real& a, const Real& b) {
  return Real(a.value * b.value).depends_on(a, b.value).depends_on(b, a.value);
}
inline Real operator/(const Real& a, const Real& b) {
  return Real(a.value / b.value).depends_on(a, 1 / b.value).depends_on(b, -a.value / (b.value * b.value));
}

inline Real exp(const Real& x) { return Real(std::exp(x.value)).depends_on(x, std::exp(x.value)); }
inline Real log(const Real& x) { return Real(std::log(x.value)).depends_on(x, 1 / x.value); }
inline Real sqrt(const Real& x) { return Real(std::sqrt(x.value)).depends_on(x, 0.5 / std::sqrt(x.value)); }
inline Real softplus(const Real& x) {
  const double value = std::max(x.value, 0.0) + std::log1p(std::exp(-std::abs(x.value)));
  return Real(value).depends_on(x, 1 / (1 + std::exp(-x.value)));
}
inline Real silu(const Real& x) { return x * exp(-softplus(-x)); }
inline Real clamp(const Real& x, double low, double high) { return x.value < low ? low : x.value > high ? high : x; }

inline Real dot(std::span<const Real> a, std::span<const Real> b) {
  Real sum;
  for (size_t i = 0; i < a.size(); ++i) {
    sum.value += a[i].value * b[i].value;
    sum.depends_on(a[i], b[i].value).depends_on(b[i], a[i].value);
  }
  return sum;
}

// -infinity for no terms.
inline Real log_sum_exp(std::span<const Real> terms) {
  double largest = -kInfinity;
  for (const Real& term : terms) largest = std::max(largest, term.value);
  if (largest == -kInfinity) return largest;
  Real sum;
  for (const Real& term : terms) sum = sum + exp(term - largest);
  return largest + log(sum);
}

inline std::vector<Real> softmax(std::span<const Real> scores) {
  const Real total = log_sum_exp(scores);
  std::vector<Real> shares;
  for (const Real& score : scores) shares.push_back(exp(score - total));
  return shares;
}

}  // namespace spantrain::reference
