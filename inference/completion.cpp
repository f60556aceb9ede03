#include "inference/completion.h"

namespace spantrain::inline inference {

Completion::Completion(Session& session, Tokenizer tokenizer, std::span<const Index> prompt,
                       const CompletionOptions& options)
    : generation_(session, prompt, options.generation),
      tokenizer_(std::move(tokenizer)),
      prompt_(prompt),
      vocab_size_(session.model().config().vocab_size),
      top_logprobs_(options.top_logprobs),
      scores_prompt_(options.generation.scores_prompt),
      stops_(options.stops) {}

void Completion::add_step(const Generation::Step& step, CompletionPiece& piece) {
  const std::span<const float> logits = step.logits;
  for (Index row = 0; top_logprobs_ && row < std::ssize(logits) / vocab_size_; ++row) {
    const Index next = step.first_row + row + 1;
    if (next >= std::ssize(prompt_)) break;
    piece.logprobs.push_back(
        logprobs_of(logits.subspan(row * vocab_size_, vocab_size_), prompt_[next], *top_logprobs_));
  }
  // A client that scores a prompt asks for one new token, and drops the last entry whatever it is.
  if (!step.token || (generation_.met_end_token() && !scores_prompt_)) return;
  ++token_count_;
  if (top_logprobs_) piece.logprobs.push_back(logprobs_of(logits.last(vocab_size_), *step.token, *top_logprobs_));
  if (!generation_.met_end_token()) piece.text = stops_.push(characters_.push(tokenizer_.bytes_of(*step.token)));
}

CompletionPiece Completion::step() {
  CompletionPiece piece;
  if (!generation_.finished()) add_step(generation_.step(), piece);
  if (!generation_.finished() && !stops_.matched()) return piece;
  piece.text += stops_.push(characters_.finish());
  piece.text += stops_.finish();
  piece.finish = stops_.matched() || generation_.met_end_token() ? Finish::stop : Finish::length;
  return piece;
}

}  // namespace spantrain::inline inference
