// Continues a prompt: chunked prefill, then cached decode.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "inference/sampling.h"
#include "inference/session.h"

namespace spantrain::inline inference {

// A token that the model chose, and what attention read to choose it.
struct Choice {
  Index token = 0;
  AttentionTrace trace;  // for one query position
};

struct GenerationOptions {
  Index max_new_tokens = 128;
  Sampling sampling;
  std::optional<Index> end_of_turn;        // ends the continuation, as the model's own end tokens do
  bool scores_prompt = false;              // whether the prefill gives logits at every position
  std::vector<Choice>* choices = nullptr;  // optional: receives every choice, including the end token

  // These three are for generate().
  Index prefill_chunk = 8192;
  bool skip_unread_rows = true;
  std::function<bool()> should_stop;  // optional: asked before each chunk and each token
};

// A continuation that advances one forward pass at a time, so that its caller can interleave it, show it or abandon it.
class Generation {
 public:
  // Rewinds the session to what the prompt can reuse. Both must outlive the generation.
  Generation(Session& session, std::span<const Index> prompt, GenerationOptions options);

  struct Step {
    Index first_row = 0;         // the position of the first row of `logits`
    std::vector<float> logits;   // [rows, vocabulary]; there may be no row
    std::optional<Index> token;  // chosen from the last row; it may be an end token
  };
  // Reads one chunk of the prompt, or the latest token.
  Step step();
  // A step of each generation, in one pass. They have one model, and none is reading or finished.
  static void step_together(std::span<Generation* const> generations);

  bool is_reading() const { return session_.length() < std::ssize(prompt_); }
  bool met_end_token() const { return met_end_token_; }
  bool finished() const;
  Index reused_tokens() const { return reused_tokens_; }
  // The new tokens, without the end token.
  const std::vector<Index>& tokens() const { return tokens_; }

 private:
  Index choose(std::span<const float> logits, AttentionTrace trace);

  Session& session_;
  std::span<const Index> prompt_;
  GenerationOptions options_;
  Index reused_tokens_;
  std::vector<Index> tokens_;
  bool met_end_token_ = false;
};

// The room that a session should start with for this prompt. Most continuations end long before their limit.
Index starting_capacity(Index prompt_length, Index max_new_tokens);

// Returns the new tokens, without the end token. Returns nothing if should_stop() interrupted it.
std::optional<std::vector<Index>> generate(const Model& model, std::span<const Index> prompt,
                                           const GenerationOptions& options);

}  // namespace spantrain::inline inference
