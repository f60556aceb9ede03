// Choosing the next token from its logits, and the log-probabilities of tokens.
#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "core/random.h"

namespace spantrain::inline inference {

// These apply in the order of transformers: biases and penalties, the temperature, top_k, and then top_p.
struct Sampling {
  double temperature = 0;  // 0 is greedy
  Index top_k = 0;         // keeps this many of the likeliest tokens; 0 keeps all
  double top_p = 1;        // keeps the fewest likeliest tokens whose probabilities add up to this
  std::uint64_t seed = 1;
  double presence_penalty = 0;   // taken from the logit of each token that has been generated
  double frequency_penalty = 0;  // the same, for each time that it has been
  std::map<Index, double> logit_bias{};
};

// The token that follows `generated`. It depends on nothing but the arguments.
Index sample_token(std::span<const float> logits, const Sampling& sampling, std::span<const Index> generated);

// At temperature 0, returns the argmax (the lowest id in a tie). Otherwise samples from softmax(logits / temperature).
Index choose_token(std::span<const float> logits, double temperature, Random random, Index top_k = 0, double top_p = 1);

struct TokenLogprob {
  Index token = 0;
  double logprob = 0;
};

// The model's own log-probabilities at one position, whatever the sampling.
struct Logprobs {
  TokenLogprob chosen;
  std::vector<TokenLogprob> top;  // the likeliest first
};

Logprobs logprobs_of(std::span<const float> logits, Index token, Index top_count);

}  // namespace spantrain::inline inference
