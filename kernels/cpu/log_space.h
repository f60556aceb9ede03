// Sums of numbers that are kept as their logarithms, where -infinity is zero.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/index.h"

namespace spantrain::kernels {

constexpr float kLogOfZero = -std::numeric_limits<float>::infinity();

// exp(term(0)) + ... + exp(term(count - 1)), held so that a term's share of it keeps its precision when the terms
// are large.
class LogSum {
 public:
  template <class Term>
  LogSum(Index count, const Term& term) {
    for (Index i = 0; i < count; ++i) {
      if (!(term(i) <= largest_)) largest_ = term(i);
    }
    if (largest_ == kLogOfZero) return;
    float sum = 0;
    for (Index i = 0; i < count; ++i) sum += std::exp(term(i) - largest_);
    log_rest_ = std::log(sum);
  }

  bool is_zero() const { return largest_ == kLogOfZero; }
  float log() const { return largest_ + log_rest_; }
  // Both need a sum that is not zero.
  float log_share(float term) const { return term - largest_ - log_rest_; }
  float share(float term) const { return std::exp(log_share(term)); }

 private:
  float largest_ = kLogOfZero;
  float log_rest_ = 0;
};

}  // namespace spantrain::kernels
