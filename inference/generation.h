// Continues a prompt: chunked prefill, then cached decode.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "layers/attention_trace.h"
#include "layers/model.h"

namespace spantrain::inline inference {

// A token that the model chose, and what attention read to choose it.
struct Choice {
  Index token = 0;
  AttentionTrace trace;  // for one query position
};

struct GenerationOptions {
  Index max_new_tokens = 128;
  double temperature = 0;  // 0 is greedy
  std::uint64_t seed = 1;
  Index prefill_chunk = 8192;
  bool skip_unread_rows = true;
  std::optional<Index> end_of_turn;           // ends the continuation, as the model's own end tokens do
  std::function<void(Index token)> on_token;  // optional: called with each token as it is chosen
  std::function<bool()> should_stop;          // optional: asked before each chunk and each token
  std::vector<Choice>* choices = nullptr;     // optional: receives every choice, including the end token
};

// Returns the new tokens, without the end token. Returns nothing if should_stop() interrupted it.
std::optional<std::vector<Index>> generate(const Model& model, std::span<const Index> prompt,
                                           const GenerationOptions& options);

// At temperature 0, returns the argmax (the lowest id in a tie). Otherwise samples from softmax(logits / temperature).
Index choose_token(std::span<const float> logits, double temperature, Random random);

}  // namespace spantrain::inline inference
