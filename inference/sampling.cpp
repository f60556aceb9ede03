#include "inference/sampling.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>

namespace spantrain::inline inference {
namespace {

void ensure_finite(std::span<const float> logits) {
  ensure(std::ranges::all_of(logits, [](float logit) { return std::isfinite(logit); }),
         "the model's logits are not finite; its weights have diverged or are damaged");
}

// The likeliest first, and the lowest id in a tie.
std::vector<Index> likeliest_tokens(std::span<const float> logits, Index count) {
  std::vector<Index> tokens(logits.size());
  std::iota(tokens.begin(), tokens.end(), 0);
  count = std::min(count, std::ssize(tokens));
  std::partial_sort(tokens.begin(), tokens.begin() + count, tokens.end(),
                    [logits](Index a, Index b) { return logits[a] != logits[b] ? logits[a] > logits[b] : a < b; });
  tokens.resize(count);
  return tokens;
}

void keep_only(std::vector<double>& weights, std::span<const Index> tokens) {
  std::vector<double> kept(weights.size());
  for (const Index token : tokens) kept[token] = weights[token];
  weights = std::move(kept);
}

// The fewest likeliest tokens that have `share` of the weight. They are usually few, so few are sorted at first.
std::vector<Index> nucleus(std::span<const float> logits, std::span<const double> weights, double share) {
  const double wanted = share * std::accumulate(weights.begin(), weights.end(), 0.0);
  for (Index count = 64;; count *= 16) {
    std::vector<Index> tokens = likeliest_tokens(logits, count);
    double sum = 0;
    for (auto token = tokens.begin(); token != tokens.end(); ++token) {
      sum += weights[*token];
      if (sum >= wanted) return {tokens.begin(), token + 1};
    }
    if (count >= std::ssize(logits)) return tokens;
  }
}

std::vector<float> adjusted(std::span<const float> logits, const Sampling& sampling, std::span<const Index> generated) {
  std::vector<float> result(logits.begin(), logits.end());
  for (const auto& [token, bias] : sampling.logit_bias) result.at(token) += static_cast<float>(bias);
  for (const Index token : generated) result[token] -= static_cast<float>(sampling.frequency_penalty);
  for (const Index token : std::set(generated.begin(), generated.end()))
    result[token] -= static_cast<float>(sampling.presence_penalty);
  return result;
}

}  // namespace

Index choose_token(std::span<const float> logits, double temperature, Random random, Index top_k, double top_p) {
  ensure_finite(logits);
  const auto best = std::ranges::max_element(logits);
  if (temperature == 0) return best - logits.begin();

  std::vector<double> weights;
  weights.reserve(logits.size());
  for (const float logit : logits) weights.push_back(std::exp((logit - *best) / temperature));
  if (top_k > 0) keep_only(weights, likeliest_tokens(logits, top_k));
  if (top_p < 1) keep_only(weights, nucleus(logits, weights, top_p));
  // The draw goes by id and not by rank, so rounding that swaps two ranks does not change it.
  std::partial_sum(weights.begin(), weights.end(), weights.begin());
  return std::ranges::lower_bound(weights, (1 - random.uniform()) * weights.back()) - weights.begin();
}

Index sample_token(std::span<const float> logits, const Sampling& sampling, std::span<const Index> generated) {
  const auto choose = [&](std::span<const float> from) {
    return choose_token(from, sampling.temperature, Random(sampling.seed, "generate", generated.size()), sampling.top_k,
                        sampling.top_p);
  };
  const bool adjusts =
      sampling.presence_penalty != 0 || sampling.frequency_penalty != 0 || !sampling.logit_bias.empty();
  return adjusts ? choose(adjusted(logits, sampling, generated)) : choose(logits);
}

Logprobs logprobs_of(std::span<const float> logits, Index token, Index top_count) {
  ensure_finite(logits);
  const float largest = std::ranges::max(logits);
  double sum = 0;
  for (const float logit : logits) sum += std::exp(logit - largest);
  const double log_sum = largest + std::log(sum);
  Logprobs result{{token, logits[token] - log_sum}, {}};
  for (const Index other : likeliest_tokens(logits, top_count)) result.top.push_back({other, logits[other] - log_sum});
  return result;
}

}  // namespace spantrain::inline inference
