// Sums of numbers that are kept as their logarithms, where -infinity is zero.
#pragma once

#include <cmath>
#include <limits>

#include "core/index.h"

// Marks a function that CUDA kernels call too.
#ifdef __CUDACC__
#define SPANTRAIN_HOST_DEVICE __host__ __device__
#else
#define SPANTRAIN_HOST_DEVICE
#endif

namespace spantrain::kernels {

constexpr float kLogOfZero = -std::numeric_limits<float>::infinity();

// exp(term(0)) + ... + exp(term(count - 1)), held so that a term's share of it keeps its precision when the terms
// are large.
class LogSum {
 public:
  template <class Term>
  SPANTRAIN_HOST_DEVICE LogSum(Index count, const Term& term) {
    for (Index i = 0; i < count; ++i) {
      if (!(term(i) <= largest_)) largest_ = term(i);
    }
    if (largest_ == kLogOfZero) return;
    float sum = 0;
    for (Index i = 0; i < count; ++i) sum += std::exp(term(i) - largest_);
    log_rest_ = std::log(sum);
  }

  // From the largest term, and the sum of exp(term - largest).
  SPANTRAIN_HOST_DEVICE static LogSum of_parts(float largest, float sum) {
    LogSum whole;
    whole.largest_ = largest;
    if (!whole.is_zero()) whole.log_rest_ = std::log(sum);
    return whole;
  }

  SPANTRAIN_HOST_DEVICE bool is_zero() const { return largest_ == kLogOfZero; }
  SPANTRAIN_HOST_DEVICE float log() const { return largest_ + log_rest_; }
  // These two functions need a sum that is not zero.
  SPANTRAIN_HOST_DEVICE float log_share(float term) const { return term - largest_ - log_rest_; }
  SPANTRAIN_HOST_DEVICE float share(float term) const { return std::exp(log_share(term)); }

 private:
  LogSum() = default;

  float largest_ = kLogOfZero;
  float log_rest_ = 0;
};

}  // namespace spantrain::kernels
