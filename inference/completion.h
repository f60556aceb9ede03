// A generation as text: whole UTF-8 characters, cut at a stop text, and with log-probabilities if they are wanted.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "core/utf8.h"
#include "data/tokenizer.h"
#include "inference/generation.h"
#include "inference/stop_texts.h"

namespace spantrain::inline inference {

struct CompletionOptions {
  GenerationOptions generation;
  std::vector<std::string> stops;
  std::optional<Index> top_logprobs;  // if set, each token comes with its log-probability and so many alternatives
};

enum class Finish : std::uint8_t {
  stop,    // at an end token or a stop text
  length,  // at max_new_tokens
};

struct CompletionPiece {
  std::string text;
  // Of the new tokens. With scores_prompt, also of the prompt's tokens after its first, and of the end token.
  std::vector<Logprobs> logprobs;
  std::optional<Finish> finish;  // set in the last piece
};

class Completion {
 public:
  // The session and the prompt must outlive the completion.
  Completion(Session& session, Tokenizer tokenizer, std::span<const Index> prompt, const CompletionOptions& options);

  // Runs at most one forward pass. Call it until a piece has `finish`.
  CompletionPiece step();

  const Generation& generation() const { return generation_; }
  // The new tokens that have been reported, which include the end token only if the prompt is scored.
  Index token_count() const { return token_count_; }

 private:
  void add_step(const Generation::Step& step, CompletionPiece& piece);

  Generation generation_;
  Tokenizer tokenizer_;
  std::span<const Index> prompt_;
  Index vocab_size_;
  std::optional<Index> top_logprobs_;
  bool scores_prompt_;
  Utf8Stream characters_;
  StopTexts stops_;
  Index token_count_ = 0;
};

}  // namespace spantrain::inline inference
